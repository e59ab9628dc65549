import test from 'ava';
import { unescapeHtml, wordsOf } from '../support/browser.ts';
import { DAY, PASSWORD } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';
import { linkTo, readCsv, startTeam } from '../support/team.ts';

const shownLink = (page) => unescapeHtml(/<code class="secret" data-copy>([^<]*)/.exec(page.text)?.[1] ?? '');

test('without mail, an invitation is shown once to copy, and lets its person in', async (t) => {
  const { admin, browser, logs } = await startTeam(t);
  const fields = { email: 'Alice@example.com', role: 'viewer', groups: 'ops, data;ops' };
  const page = await admin.submit(await admin.get('/admin/invite'), fields);
  const link = shownLink(page);
  t.is(page.headers['cache-control'], 'private, no-store');
  const secret = new URL(link).searchParams.get('token');
  for (const path of [linkTo(page, 'Done'), '/api/audit']) t.false((await admin.get(path)).text.includes(secret));
  t.false(JSON.stringify(logs).includes(secret));

  await browser.submit(await browser.get(link), { password: PASSWORD });
  const { json } = await browser.api('GET', '/auth/me');
  t.like(json, { email: 'alice@example.com', role: 'viewer', groups: ['ops', 'data'] });
});

test('with mail, an invitation and a reset link go to their person and are not shown', async (t) => {
  const mailbox = await startMailbox(t);
  const { admin, addUser, confirm } = await startTeam(t, { env: mailbox.env });
  const page = await admin.follow(admin.submit(await admin.get('/admin/invite'), { email: 'alice@example.com' }));
  t.regex(wordsOf(page), /A link is on its way to alice@example\.com\. It works once, for 7 days/);
  t.notRegex(page.text, /token=/);
  t.regex(linkIn(await mailbox.next()), /\/login\/invitation\?token=/);

  const bob = await addUser('bob@example.com');
  await confirm(linkTo(await admin.get(`/admin/users/${bob.id}`), 'Issue a reset link'));
  const mail = await mailbox.next();
  t.deepEqual(mail.recipients, [bob.email]);
  t.regex(linkIn(mail), /\/login\/reset\/confirm\?token=/);
});

test('someone added for Access gets no link, and arrives with their role', async (t) => {
  const { admin, browser, edge, audit } = await startTeam(t, { cloudflare: true });
  await admin.submit(await admin.get('/admin/invite'), { email: 'alice@example.com', role: 'viewer', way: 'provider' });
  t.deepEqual(await audit('link.issued'), []);
  const me = await browser.api('GET', '/auth/me', undefined, await edge.headersFor('alice@example.com'));
  t.is(me.json.role, 'viewer');
});

test('someone added for Access cannot get around it by asking for a link', async (t) => {
  const mailbox = await startMailbox(t);
  const { admin, browser, audit } = await startTeam(t, { cloudflare: true, env: mailbox.env });
  await admin.submit(await admin.get('/admin/invite'), { email: 'alice@example.com', way: 'provider' });
  await browser.submit(await browser.get('/login/email'), { email: 'alice@example.com' });
  t.is((await eventually(async () => (await audit('sign_in.refused'))[0])).detail.reason, 'not_invited');
  t.deepEqual(await audit('link.issued'), []);
});

test('a refused invitation keeps what was typed, and says what is wrong beside it', async (t) => {
  const { admin, emails } = await startTeam(t);
  const form = await admin.get('/admin/invite');
  const bad = await admin.submit(form, { email: 'alice', name: 'Alice A', groups: 'o/ps' });
  t.is(bad.status, 400);
  t.regex(bad.text, /id="email-note"[^>]*>Enter an email[\s\S]*value="Alice A"[\s\S]*id="groups-note"[^>]*>A group is/);
  const taken = await admin.submit(form, { email: 'ROOT@example.com' });
  t.is(taken.status, 409);
  t.regex(taken.text, /id="email-note"[^>]*>Someone with that address/);
  t.deepEqual(await emails(), ['root@example.com']);
});

test('the list searches and pages, and its links keep the filters', async (t) => {
  const { admin, addUser } = await startTeam(t);
  for (const name of ['a_1', 'a_2', 'a_3', 'ab4']) await addUser(`${name}@example.com`);
  const shown = (page) => page.text.match(/\w+(?=@example\.com)/g);
  const first = await admin.get('/admin/users?q=_&limit=2&role=&status=');
  t.deepEqual(shown(first), ['a_1', 'a_2']);
  const second = await admin.get(linkTo(first, 'Next page'));
  t.deepEqual(shown(second), ['a_3']);
  t.is(linkTo(second, 'Next page'), undefined);
  t.is(linkTo(second, 'First page'), '/admin/users?q=_&limit=2');
  t.regex(wordsOf(await admin.get('/admin/users?q=%25')), /Nobody matches/);
});

test("saving a person's page changes what they may open at once, and is logged with before and after", async (t) => {
  const apps = [{ name: 'grafana', url: 'https://grafana.example.com', allow: { groups: ['ops'] } }];
  const { admin, signedIn } = await startTeam(t, { instance: { apps } });
  const { user, browser } = await signedIn('alice@example.com');
  t.is((await browser.get('/admin/users')).status, 403);
  const form = await admin.get(`/admin/users/${user.id}`);
  t.regex(wordsOf(form), /Apps they can open None/);

  const words = wordsOf(await admin.follow(admin.submit(form, { role: 'admin', groups: 'ops' })));
  t.is((await browser.get('/admin/users')).status, 200);
  t.regex(words, /Apps they can open grafana/);
  t.regex(
    words,
    /Their role changed from analyst to admin\. They joined the group ops\. alice@example\.com by root@example\.com/,
  );
});

test("an old tab cannot undo another admin's demotion", async (t) => {
  const { admin, api, addUser } = await startTeam(t);
  const { id } = await addUser('alice@example.com', { role: 'admin' });
  const old = await admin.get(`/admin/users/${id}`);
  await api('PATCH', `/api/users/${id}`, { role: 'viewer' });
  const refused = await admin.submit(old, { name: 'Alice', role: 'admin' });
  t.is(refused.status, 409);
  t.regex(refused.text, /Nothing was saved[\s\S]*value="viewer" selected/);
  t.like((await api('GET', `/api/users/${id}`)).json, { name: 'alice', role: 'viewer' });
});

test('an admin can step down only once there is another', async (t) => {
  const { admin, root, addUser } = await startTeam(t);
  const form = await admin.get(`/admin/users/${root.id}`);
  const refused = await admin.submit(form, { role: 'viewer' });
  t.is(refused.status, 409);
  t.regex(refused.text, /id="role-note"[^>]*>This is the last active admin/);
  await addUser('other@example.com', { role: 'admin' });
  t.regex(wordsOf(await admin.follow(admin.submit(form, { role: 'viewer' }))), /no longer an admin\. Hello, root/);
});

test('opening a page that asks first changes nothing', async (t) => {
  const { admin, signedIn, tokenFor, linkProvider, audit } = await startTeam(t);
  const { user } = await signedIn('alice@example.com');
  const actions = ['deactivate', 'delete', 'sign-out', 'password-link', 'reset-second-factor'];
  const paths = [...actions, `unlink/${await linkProvider(user)}`].map((end) => `/admin/users/${user.id}/${end}`);
  paths.push(`/admin/tokens/${(await tokenFor(user)).id}/revoke`);
  const before = await audit();
  for (const path of paths) t.regex((await admin.get(path)).text, /\?<\/h1>[\s\S]*Cancel/, path);
  t.deepEqual(await audit(), before);
});

test('deactivating shuts out Access too, and reactivating lets the same assertion back in', async (t) => {
  const { admin, browser, edge, confirm } = await startTeam(t, { cloudflare: true });
  const headers = await edge.headersFor('alice@example.com');
  const { id } = (await browser.api('GET', '/auth/me', undefined, headers)).json;
  for (const path of ['/admin/users', `/admin/users/${id}`]) {
    t.regex(wordsOf(await admin.get(path)), /Access leaves their password, passkeys and tokens working/);
  }

  const page = await admin.follow(confirm(`/admin/users/${id}/deactivate`));
  t.is(await browser.whoAmI(headers), undefined);
  await admin.submit(page, {}, { action: `/admin/users/${id}/reactivate` });
  t.is(await browser.whoAmI(headers), 'alice@example.com');
});

test('signing someone out everywhere bars the assertion that they hold', async (t) => {
  const { admin, browser, edge, signedIn, confirm } = await startTeam(t, { cloudflare: true });
  const alice = await signedIn('alice@example.com');
  const headers = await edge.headersFor(alice.user.email);
  t.deepEqual([await browser.whoAmI(headers), await alice.browser.whoAmI()], [alice.user.email, alice.user.email]);
  t.regex(wordsOf(await admin.follow(confirm(`/admin/users/${alice.user.id}/sign-out`))), /Ended 2 sessions/);
  t.deepEqual([await browser.whoAmI(headers), await alice.browser.whoAmI()], [undefined, undefined]);
  t.is(await browser.whoAmI(await edge.headersFor(alice.user.email)), alice.user.email);
});

test('the delete page warns that Access brings a person back, as it then does', async (t) => {
  const { admin, browser, edge, addUser } = await startTeam(t, { cloudflare: true });
  const { id, email } = await addUser('alice@example.com', { role: 'viewer' });
  const headers = await edge.headersFor(email);
  await browser.whoAmI(headers);
  const page = await admin.get(`/admin/users/${id}/delete`);
  t.regex(wordsOf(page), /while Cloudflare Access admits them, they come back as a new analyst/);
  t.is(linkTo(page, 'Deactivate instead'), `/admin/users/${id}/deactivate`);

  await admin.submit(page);
  t.is((await admin.get(`/admin/users/${id}`)).status, 404);
  t.is((await browser.api('GET', '/auth/me', undefined, headers)).json.role, 'analyst');
});

test("unlinking a provider ends that provider's sessions alone, and only through its own person", async (t) => {
  const { admin, root, db, signedIn, signIn, linkProvider, confirm, audit } = await startTeam(t);
  const { user, browser: byGoogle } = await signedIn('alice@example.com');
  await db('sessions').where({ user_id: user.id }).update({ method: 'google' });
  const byPassword = await signIn(user.email);
  const link = await linkProvider(user);
  t.is(await byGoogle.whoAmI(), user.email);
  t.is((await admin.get(`/admin/users/${root.id}/unlink/${link}`)).status, 404);

  const page = await admin.follow(confirm(linkTo(await admin.get(`/admin/users/${user.id}`), 'Unlink')));
  t.is(linkTo(page, 'Unlink'), undefined);
  t.deepEqual([await byGoogle.whoAmI(), await byPassword.whoAmI()], [undefined, user.email]);
  t.like((await audit('provider.unlinked'))[0], { actor: root.email, target: user.email, method: 'google' });
});

test('resetting a second factor ends the sessions, mails the owner and lets the password in alone', async (t) => {
  const mailbox = await startMailbox(t);
  const { admin, db, signedIn, signIn, confirm } = await startTeam(t, { env: mailbox.env });
  const { user, browser } = await signedIn('alice@example.com');
  await db('totp').insert({ user_id: user.id, sealed_seed: 'lost', last_step: 0, created_at: 0 });
  await t.throwsAsync(signIn(user.email), { message: /second-factor/ });

  await confirm(linkTo(await admin.get(`/admin/users/${user.id}`), 'Reset second factor'));
  t.is(await browser.whoAmI(), undefined);
  const mail = await mailbox.next();
  t.deepEqual(mail.recipients, [user.email]);
  t.regex(mail.text, /An admin has reset your second factor/);
  t.is(await (await signIn(user.email)).whoAmI(), user.email);
});

test('the panel is no way around the current password for an admin themselves', async (t) => {
  const { admin, root } = await startTeam(t);
  const _csrf = /name="_csrf" value="([^"]*)"/.exec((await admin.get('/admin/users')).text)[1];
  for (const action of ['password-link', 'reset-second-factor']) {
    t.is((await admin.post(`/admin/users/${root.id}/${action}`, { _csrf })).status, 409);
  }
});

test('on the pages too, a personal token is shown no link and makes no admin', async (t) => {
  const { root, tokenFor, addUser, emails } = await startTeam(t);
  const { client } = await tokenFor(root);
  const { id } = await addUser('alice@example.com');
  t.is((await client.post('/admin/invite', { email: 'bob@example.com' })).status, 403);
  t.is((await client.post('/admin/invite', { email: 'bob@example.com', role: 'admin', way: 'provider' })).status, 403);
  t.is((await client.post(`/admin/users/${id}/password-link`)).status, 403);
  t.is((await client.submit(await client.get(`/admin/users/${id}`), { role: 'admin' })).status, 403);
  t.deepEqual(await emails(), ['alice@example.com', 'root@example.com']);
});

test("everyone's tokens are listed with owner, last use and expiry, and can be revoked", async (t) => {
  const { admin, root, addUser, tokenFor, confirm, clock, signIn } = await startTeam(t);
  const alice = await addUser('alice@example.com');
  await tokenFor(root, { name: 'old', days: 1 });
  clock.advance(2 * DAY);
  await signIn(root.email, admin);
  const { client, secret } = await tokenFor(alice, { name: 'backup', days: 30 });
  t.is(await client.whoAmI(), alice.email);

  const page = await admin.get('/admin/tokens');
  t.regex(wordsOf(page), /backup .* alice@example\.com just now in 30 days .* old .* root@example\.com never Expired/);
  t.false(page.text.includes(secret));
  t.notRegex(wordsOf(await admin.get('/admin/tokens?q=alice')), /root@/);
  t.notRegex(wordsOf(await admin.get('/admin/tokens?q=OLD')), /alice@/);
  const next = await admin.get(linkTo(await admin.get('/admin/tokens?limit=1'), 'Next page'));
  t.deepEqual(next.text.match(/\w+@example/g), ['root@example']);

  await confirm(linkTo(page, 'Revoke'));
  t.is(await client.whoAmI(), undefined);
  t.is((await admin.get(linkTo(page, 'Revoke'))).status, 404);
});

for (const name of ['<img src=x onerror=alert(1)>', '=1+1', '{{ 7*7 }}', 'Žofie 王', '"><b a=\'']) {
  test(`the name ${name} stays that text on every page and in the CSV`, async (t) => {
    const { admin, signedIn, tokenFor } = await startTeam(t);
    const { user, browser } = await signedIn('alice@example.com');
    await browser.submit(await browser.get('/account'), { name }, { action: '/account/name' });
    const token = await tokenFor(user, { name });
    const query = encodeURIComponent(name);

    const pages = [
      ...['/dashboard', '/account'].map((path) => browser.get(path)),
      ...['', `?q=${query}`, `/${user.id}`].map((end) => admin.get(`/admin/users${end}`)),
      ...['', `?q=${query}`, `/${token.id}/revoke`].map((end) => admin.get(`/admin/tokens${end}`)),
      ...['', `?user=${query}`].map((end) => admin.get(`/admin/audit${end}`)),
      admin.submit(await admin.get('/admin/invite'), { email: name, name, groups: name }),
    ];
    for (const page of await Promise.all(pages)) {
      t.true(unescapeHtml(page.text).includes(name), page.url);
      t.notRegex(page.text, /<img|<b a=/, page.url);
    }
    const [changed] = readCsv((await admin.get('/api/audit.csv?action=user.changed')).text);
    t.is(JSON.parse(changed.detail).after.name, name);
  });
}
