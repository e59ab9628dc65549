import test from 'ava';
import { commit } from '../../server/core/commit.ts';
import { giveGrant } from '../../server/identity/apps/grants.ts';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { admitProviderPerson } from '../../server/identity/providers/providers.ts';
import { addServiceAccount } from '../../server/identity/service-accounts/service-accounts.ts';
import { startSession } from '../../server/identity/sessions/sessions.ts';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { insertUser } from '../../server/identity/users/users.ts';
import { mailExpiryNotices } from '../../server/mail/expiring-tokens.ts';
import { startGate } from '../support/apps.ts';
import { bearer, send, wordsOf } from '../support/browser.ts';
import { DAY, MINUTE, PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { previewImport } from '../support/imports.ts';
import { startMailbox } from '../support/mailbox.ts';
import { runCommand } from '../support/process.ts';
import { linkTo } from '../support/team.ts';
import { addTotp } from '../support/totp.ts';

const API = '/api/service-accounts';
const TEST = { name: 'test' };

/** With an admin, and the service account "ci", which has a grant and a token for the wiki. */
async function startWithBot(t, options = {}) {
  const gate = await startGate(t, options);
  const { user: root, browser: admin } = await gate.signedIn('root@example.com', { role: 'admin' });
  const bot = (await admin.api('POST', API, { name: 'CI' })).json;
  await giveGrant(gate.services, TEST, bot.id, 'wiki', null);
  const newToken = async (fields = {}) =>
    (await admin.api('POST', `${API}/${bot.id}/tokens`, { name: 'job', app: 'wiki', ...fields })).json;
  const open = (url, { token }) => send(url, { headers: bearer(token) });
  return { ...gate, root, admin, bot, newToken, open, token: await newToken() };
}

test('a service account opens its app under its own name, and outlives the admin who made it', async (t) => {
  const { wiki, root, bot, token, open, signedIn, audit } = await startWithBot(t);
  t.like(bot, { kind: 'service', name: 'CI', email: 'ci@service.invalid', role: 'viewer', guest: true });
  const { browser: successor } = await signedIn('kim@example.com', { role: 'admin' });
  t.is((await successor.api('DELETE', `/api/users/${root.id}`)).status, 204);

  t.is((await open(wiki, token)).json.headers['remote-email'], bot.email);
  t.like((await audit('app.opened'))[0], { actor: bot.email, app: 'wiki' });
  t.regex(wordsOf(await successor.get('/admin/audit')), /The service account “[^”]+” was added/);

  t.is((await successor.api('DELETE', `${API}/${bot.id}`)).status, 204);
  t.is((await open(wiki, token)).status, 401);
});

test('it opens only what names it, and never Gatehouse itself', async (t) => {
  const { url, wiki, ops, admin, bot, token, newToken, open } = await startWithBot(t, {
    apps: { ops: { allow: { roles: ['viewer'], groups: ['deploy'] } } },
  });
  const forOps = await newToken({ app: 'ops' });
  t.is((await open(ops, forOps)).status, 403);
  t.is((await open(ops, token)).status, 401);
  t.is((await open(`${url}/auth/me`, token)).status, 401);

  const changed = await admin.api('PATCH', `${API}/${bot.id}`, { name: 'The deployer', groups: ['deploy'] });
  t.like(changed.json, { name: 'The deployer', email: bot.email, username: 'ci' });
  t.is((await open(ops, forOps)).json.headers['remote-groups'], 'deploy');

  t.is((await admin.api('GET', `${API}/${bot.id}/tokens`)).json.items.length, 2);
  t.is((await admin.api('DELETE', `${API}/${bot.id}/tokens/${token.id}`)).status, 204);
  t.is((await open(wiki, token)).status, 401);
  for (const app of [undefined, null, 'nowhere']) t.regex((await newToken({ app })).detail, /^app: /);
});

test("a token passes a second factor only if the admin's session had shown one", async (t) => {
  const { wiki, admin, token, newToken, open, clock, db } = await startWithBot(t, {
    apps: { wiki: { second_factor: true } },
  });
  t.is((await open(wiki, token)).status, 403);
  await addTotp(admin, clock);
  await db('sessions').update({ second_factor_at: clock.now() });
  t.is((await open(wiki, await newToken())).status, 200);
});

test('a name must make an address, and be free', async (t) => {
  const { admin, addUser, emails } = await startWithBot(t);
  for (const name of ['', 'two words', 'a@b.example', '.ci', 'ü', '\u212Aim', 'x'.repeat(41), 7])
    t.regex((await admin.api('POST', API, { name })).json.detail, /^name: /, String(name));
  t.is((await admin.api('POST', API, { name: 'x', role: 'admin' })).status, 400);
  t.is((await admin.api('POST', API, { name: 'ci' })).status, 409);
  t.deepEqual(await emails(), ['ci@service.invalid', 'root@example.com']);

  // An app that keys on the username must not take the bot for a person, or for its own superuser.
  await addUser('kim@example.com');
  t.is((await admin.api('POST', API, { name: 'kim' })).json.username, 'kim2');
  t.is((await admin.api('POST', API, { name: 'admin' })).json.username, 'admin2');
});

test('it is no person: not listed, promoted, given a link or a session, or counted as an admin', async (t) => {
  const { admin, root, bot, services, db } = await startWithBot(t);
  t.deepEqual(
    (await admin.api('GET', '/api/users')).json.items.map(({ email }) => email),
    [root.email],
  );
  t.notRegex((await admin.get('/admin/users')).text, /service\.invalid/);
  t.is((await admin.api('PATCH', `/api/users/${bot.id}`, { role: 'admin', guest: false })).status, 404);
  t.is((await admin.api('POST', `/api/users/${bot.id}/invite`, {})).status, 404);
  t.is((await admin.api('DELETE', `${API}/${root.id}`)).status, 404);
  t.is((await admin.api('POST', `${API}/${root.id}/tokens`, { name: 'x', app: 'wiki' })).status, 404);
  t.is((await admin.api('PATCH', `/api/users/${root.id}`, { role: 'viewer' })).json.code, 'last_admin');
  t.is((await admin.get(`/admin/users/${bot.id}`)).location, `/admin/service-accounts/${bot.id}`);

  for (const patch of [{ role: 'analyst' }, { guest: false }, { role: 'admin', guest: false }])
    t.like(await updateUser(services, TEST, bot.id, patch), { reason: 'service_account' });
  t.false((await issuePasswordLink(services, TEST, bot.id, 'reset')).ok);
  const user = await db('users').where({ id: bot.id }).first();
  t.false((await startSession(services, { user, method: 'oidc' }, { ip: '127.0.0.1' })).ok);
  await t.throwsAsync(createToken(services, TEST, bot.id, { name: 'x', days: 1, app: null }), { message: /apps only/ });
});

const KEPT = ['ci@service.invalid', 'CI@Service.Invalid', 'new@service.invalid', 'ci@ｓervice.invalid'];

test('no way in makes or claims an address at service.invalid', async (t) => {
  const { admin, wiki, edge, newBrowser, services, emails, db } = await startWithBot(t, {
    cloudflare: true,
    instance: { allowed_domains: ['service.invalid'] },
  });
  for (const email of KEPT) {
    t.regex((await admin.api('POST', '/api/users', { email })).json.detail, /kept for service accounts/, email);
    const visitor = newBrowser(await edge.headersFor(email));
    t.is(await visitor.whoAmI(), undefined, email);
    t.is((await visitor.get(wiki)).status, 403, email);
    const person = { method: 'oidc', issuer: 'https://id.example', subject: email, email: email.toLowerCase() };
    t.like(await admitProviderPerson(services, person, '127.0.0.1'), { reason: 'domain_not_allowed' }, email);
  }
  await t.throwsAsync(
    commit(services, TEST, (change) => insertUser(change, { email: 'new@service.invalid' })),
    { message: /cannot be the address/ },
  );
  t.deepEqual(await emails(), ['ci@service.invalid', 'root@example.com']);
  t.deepEqual(await db('provider_accounts'), []);
});

test('no import or change of address claims one at service.invalid, or moves a service account', async (t) => {
  const { admin, addUser, bot, env, emails } = await startWithBot(t);
  const ada = await addUser('ada@example.com');
  const form = await admin.get(`/admin/users/${ada.id}/address`);
  const refusal = /kept for service accounts/;
  for (const email of KEPT) {
    t.regex(wordsOf(await previewImport(admin, `email\n${email}\n`)), refusal, email);
    t.regex(wordsOf(await admin.submit(form, { email })), refusal, email);
    t.regex((await admin.api('PATCH', `/api/users/${ada.id}`, { email })).json.detail, refusal, email);
  }
  t.notRegex(wordsOf(await previewImport(admin, 'email\nnew\n', { domain: 'service.invalid' })), /new@service/);
  t.is((await admin.api('PATCH', `/api/users/${bot.id}`, { email: 'bot@example.com' })).status, 404);
  t.is((await admin.get(`/admin/users/${bot.id}/address`)).status, 404);
  const setEmail = (...args) => runCommand(t, ['users', 'set-email', ...args], { env });
  t.regex((await setEmail(ada.email, 'new@service.invalid')).stderr, refusal);
  t.is((await setEmail(bot.email, 'bot@example.com')).code, 1);
  t.deepEqual(await emails(), ['ada@example.com', 'ci@service.invalid', 'root@example.com']);
});

test("a service account's groups are picked, and it has its own row in the access grid", async (t) => {
  const { admin, bot } = await startWithBot(t, { apps: { ops: { allow: { groups: ['deploy'] } } } });
  const path = `/admin/service-accounts/${bot.id}`;
  for (const page of ['/admin/service-accounts', path])
    t.regex((await admin.get(page)).text, /type="checkbox" name="groups" value="deploy"/);
  await admin.submit(await admin.get(path), { groups: ['deploy', 'one, two'] }, { action: path });
  await admin.submit(await admin.get(path), { name: 'Builds' }, { action: path });
  t.like((await admin.api('GET', `${API}/${bot.id}`)).json, { name: 'Builds', groups: ['deploy', 'one', 'two'] });
  t.regex(wordsOf(await admin.get('/admin/access')), /ci@service\.invalid/);
});

test('setup makes no admin of a service account', async (t) => {
  const token = 'a-setup-token-that-is-long-enough-to-be-taken';
  const { browser, services, db } = await startGatehouse(t, { env: { BOOTSTRAP_TOKEN: token } });
  await addServiceAccount(services, TEST, { name: 'ci' });
  for (const email of KEPT) {
    const reply = await browser.api('POST', '/auth/bootstrap', { token, email, password: PASSWORD });
    t.regex(reply.json.detail, /kept for service accounts/, email);
  }
  t.deepEqual(await db('users').select('role', 'password_hash'), [{ role: 'viewer', password_hash: null }]);
});

test('a person whom an earlier release gave such an address still signs in', async (t) => {
  const { addUser, db, edge, newBrowser } = await startGatehouse(t, { cloudflare: true });
  await addUser('old@example.com');
  await db('users').update({ email: 'old@service.invalid' });
  t.is(await newBrowser(await edge.headersFor('old@service.invalid')).whoAmI(), 'old@service.invalid');
});

test('an admin makes one, grants it an app, makes a token and takes it all back, in the panel', async (t) => {
  const { wiki, signedIn } = await startGate(t);
  const { browser } = await signedIn('root@example.com', { role: 'admin' });
  const list = await browser.get('/admin/service-accounts');
  const wrong = await browser.submit(list, { name: 'two words' });
  t.is(wrong.status, 400);
  t.regex(wrong.text, /value="two words"/);

  let page = await browser.follow(browser.submit(list, { name: 'backup' }));
  const base = new URL(page.url).pathname;
  const submit = (action, fields) => browser.submit(page, fields, { action: base + action });
  t.regex(wordsOf(await submit('/grants', { grant_app: 'nowhere' })), /Choose an app/);
  page = await browser.follow(submit('/grants', { grant_app: 'wiki', grant_days: '7' }));
  t.regex(wordsOf(page), /By a grant · the grant ends in [67] days/);
  t.regex(wordsOf(await submit('/tokens', { name: ' ', app: 'wiki' })), /Enter a name/);
  const [secret] = /gth_\w+/.exec((await submit('/tokens', { name: '<b>nightly', app: 'wiki' })).text);
  const status = async () => (await send(wiki, { headers: bearer(secret) })).status;
  t.is(await status(), 200);
  t.regex(wordsOf(await browser.get('/admin/service-accounts')), /backup@service.invalid wiki 1 /);

  t.is((await submit('', { name: 'Backups', groups: 'a, b' })).location, base);
  t.is((await submit('', { name: 'From an old tab', groups: '' })).status, 409);
  page = await browser.get(base);
  t.regex(wordsOf(page), /<b>nightly For wiki · used/);
  for (const [link, expected] of [
    ['End grant', 403],
    ['Revoke', 401],
  ]) {
    await browser.submit(await browser.get(linkTo(page, link)));
    t.is(await status(), expected, link);
  }
  t.regex(wordsOf(await browser.follow(browser.submit(await browser.get(`${base}/delete`)))), /There are none/);
});

test('a week before a token in use expires, its owner or the admins are told, once on two replicas', async (t) => {
  const mailbox = await startMailbox(t);
  const gate = await startWithBot(t, { env: mailbox.env });
  const { wiki, clock, services, bot, token, open, newToken, addUser, tokenFor } = gate;
  const replica = await startGatehouse(t, { beside: gate });
  await addUser('second@example.com', { role: 'admin' });
  await updateUser(services, TEST, (await addUser('gone@example.com', { role: 'admin' })).id, { active: false });
  const personal = { token: await tokenFor(await addUser('kim@example.com'), 'wiki') };
  await newToken({ name: 'never used' });
  for (const used of [token, personal, await newToken({ name: 'for ever', expires_in_days: null })])
    t.is((await open(wiki, used)).status, 200);
  await services.deferred.flush();

  const round = () =>
    Promise.all([gate, replica].map((each) => mailExpiryNotices(each.services, each.services.mailer)));
  clock.advance(83 * DAY - 5 * MINUTE);
  await round();
  t.deepEqual(await gate.db('tokens').whereNotNull('expiry_mailed_at'), []);
  clock.advance(10 * MINUTE);
  await round();
  await round();
  services.mailer.send({ to: bot.email, subject: 'Hello', paragraphs: [] });
  for (let count = 0; count < 3; count++) await mailbox.next();
  await Promise.all([services.mailer.close(), replica.services.mailer.close()]);

  const mails = mailbox.messages.toSorted((a, b) => a.recipients[0].localeCompare(b.recipients[0]));
  t.deepEqual(
    mails.flatMap(({ recipients }) => recipients),
    ['kim@example.com', 'root@example.com', 'second@example.com'],
  );
  t.regex(mails[0].text, /Your token “script”, for wiki, expires on \d{4}-/);
  t.regex(mails[1].text, /The token “job” of the service account ci@service.invalid/);
  t.notRegex(mails[1].text, /never used|for ever|gth_/);
});
