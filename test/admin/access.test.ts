import test from 'ava';
import { DAY, MINUTE } from '../../server/core/time.ts';
import { wordsOf } from '../support/browser.ts';
import { startMailbox } from '../support/mailbox.ts';
import { startPanel } from '../support/panel.ts';
import { linkTo, readCsv } from '../support/team.ts';

const dayIn = (clock, days) => new Date(clock.now() + days * DAY).toISOString().slice(0, 10);

test('a guest who is invited with one app gets that one, until their last day', async (t) => {
  const { admin, addApp, api, clock, edge, newBrowser } = await startPanel(t, { cloudflare: true });
  const [wiki, open] = [await addApp('wiki', { title: 'Wiki', allow: { groups: ['ops'] } }), await addApp('open')];
  const byRole = await addApp('reports', { allow: { roles: ['viewer'] } });
  const form = await admin.get('/admin/invite');
  t.regex(wordsOf(form), /They will be able to open open and reports, and nothing else/);
  const kim = {
    email: 'kim@partner.example',
    name: 'Kim',
    kind: 'guest',
    apps: 'wiki',
    way: 'provider',
    last_day: dayIn(clock, 2),
  };
  t.regex(
    wordsOf(await admin.submit(form, { ...kim, preview: '1' })),
    /Kim will be able to open Wiki, and nothing else\./,
  );
  t.regex(wordsOf(await admin.submit(form, { ...kim, role: 'admin' })), /A guest cannot be an admin/);
  t.regex(wordsOf(await admin.submit(form, { ...kim, last_day: dayIn(clock, -1) })), /That day has passed/);
  t.is((await api('GET', '/api/users')).json.items.length, 1);
  t.regex(wordsOf(await admin.follow(admin.submit(form, kim))), /Guest .*Apps they can open Wiki Grant/);

  const statusAt = async (app) => (await newBrowser(await edge.headersFor(kim.email)).get(`${app}/`)).status;
  t.deepEqual([await statusAt(wiki), await statusAt(open), await statusAt(byRole)], [200, 403, 403]);
  clock.advance(Date.parse(kim.last_day) + DAY - MINUTE - clock.now());
  t.is(await statusAt(wiki), 200);
  clock.advance(MINUTE);
  t.is(await statusAt(wiki), 403);
});

test('a newcomer waits as a guest, asks once, and is told the answer', async (t) => {
  const mailbox = await startMailbox(t);
  const { admin, addApp, api, edge, newBrowser, clock, audit } = await startPanel(t, {
    cloudflare: true,
    env: mailbox.env,
    instance: { newcomers: 'guest' },
  });
  const wiki = await addApp('wiki', { title: 'Wiki' });
  const kim = newBrowser(await edge.headersFor('kim@example.com'));
  t.regex(wordsOf(await kim.get('/dashboard')), /You are a guest, and are waiting/);
  const refusal = await kim.open(`${wiki}/`);
  t.regex(wordsOf(refusal), /may not open Wiki/);
  const form = await kim.get(linkTo(refusal, 'Ask for access'));
  t.is((await kim.submit(form, { reason: 'x'.repeat(501) })).status, 400);
  await Promise.all([1, 2].map(() => kim.submit(form, { reason: 'For <the> launch' })));
  t.like((await api('GET', '/api/requests')).json.items, { length: 1, 0: { app: 'wiki', reason: 'For <the> launch' } });
  t.regex((await mailbox.next()).text, /kim@example.com\) asks for access to Wiki[\s\S]*For <the> launch/);
  t.regex(wordsOf(await admin.get('/dashboard')), /1 request for access is waiting/);

  const list = await admin.get('/admin/apps');
  await admin.submit(list, { term: 'no' });
  t.regex((await mailbox.next()).subject, /declined/);
  t.is((await admin.submit(list, { term: 'always' })).status, 404);
  t.is((await kim.open(`${wiki}/`)).status, 403);

  await kim.submit(form);
  await mailbox.next();
  await admin.submit(await admin.get('/admin/apps'), { term: 'day' });
  t.is((await mailbox.next()).subject, 'You can now open Wiki');
  t.is((await kim.open(`${wiki}/`)).status, 200);
  t.regex(wordsOf(await kim.get('/dashboard')), /Wiki .* Until /);
  t.is((await audit('access.requested')).length, 2);
  clock.advance(DAY);
  t.is((await newBrowser(await edge.headersFor('kim@example.com')).open(`${wiki}/`)).status, 403);
});

test("a grant is given and ended on the app's page, which explains each answer", async (t) => {
  const { admin, addApp, addUser, confirm } = await startPanel(t);
  const ann = await addUser('ann@example.com');
  await addApp('wiki', { allow: { roles: ['admin'] }, rules: [{ path: '/admin', allow: { groups: ['ops'] } }] });
  const page = await admin.get('/admin/apps/wiki');
  const give = (email) => admin.submit(page, { email }, { action: '/admin/apps/wiki/grants' });
  const answer = async (path) => wordsOf(await admin.get(`/admin/apps/wiki?user=ann@example.com&path=${path}`));
  t.regex(wordsOf(await give('nobody@example.com')), /Nobody has that address/);
  await give('Ann@example.com');
  t.regex(await answer('/'), /Yes\. ann@example.com has a grant for wiki until/);
  t.regex(await answer('/admin/x'), /No\. The rule for \/admin admits only the group ops/);
  t.regex(await answer('admin'), /A path starts with/);
  await confirm(`/admin/apps/wiki/grants/${ann.id}/end`);
  t.regex(await answer('/'), /No\. wiki admits admins, and ann@example.com has no grant/);
});

test('groups are picked from a list, and twins and empty ones are pointed out', async (t) => {
  const { admin, addApp, addUser, api } = await startPanel(t);
  await addApp('wiki', { allow: { groups: ['ops'] } });
  const ann = await addUser('ann@example.com', { groups: ['sales'] });
  const form = await admin.get(`/admin/users/${ann.id}`);
  t.regex(form.text, /type="checkbox" name="groups" value="ops">[\s\S]*name="groups" value="sales" checked>/);
  const saved = await admin.follow(admin.submit(form, { groups: ['sales', 'Ops'] }));
  t.regex(wordsOf(saved), /Ops and ops differ only in case/);
  for (const path of ['/admin/groups', '/admin/apps/wiki'])
    t.regex(wordsOf(await admin.get(path)), /differ only in case.*Nobody is in the group ops, which is named by wiki/);

  const groups = await admin.get('/admin/groups');
  await Promise.all(
    [{ group: 'ops' }, { group: 'Ops', remove: '1' }].map((fields) =>
      admin.submit(groups, { email: ann.email, ...fields }),
    ),
  );
  t.is((await admin.submit(groups, { email: ann.email, group: 'a b' })).status, 400);
  t.deepEqual((await api('GET', '/api/groups')).json.items, [
    { name: 'ops', members: 1, apps: 1 },
    { name: 'sales', members: 1, apps: 0 },
  ]);
  t.notRegex(wordsOf(await admin.get('/admin/groups')), /differ|Nobody is in/);
});

test("a person's form keeps an end that the API set, and asks before it reuses a username", async (t) => {
  const { admin, addUser, api, clock } = await startPanel(t);
  const expiresAt = clock.now() + 3 * DAY + 1234;
  const [ann, bob] = [await addUser('ann@example.com', { expiresAt }), await addUser('bob@example.com')];
  await api('DELETE', `/api/users/${bob.id}`);
  const warned = await admin.submit(await admin.get(`/admin/users/${ann.id}`), { username: 'bob' });
  t.regex(wordsOf(warned), /Someone else had this username/);
  t.is((await api('GET', `/api/users/${ann.id}`)).json.username, 'ann');
  await admin.submit(warned);
  t.like((await api('GET', `/api/users/${ann.id}`)).json, {
    username: 'bob',
    expires_at: new Date(expiresAt).toISOString(),
  });
});

test('the grid gives the reason in each cell, by page, by filter and as a CSV', async (t) => {
  const { admin, addApp, addUser, api, grant } = await startPanel(t);
  await addApp('wiki', { allow: { groups: ['ops'], users: ['bob@example.com'] } });
  await addApp('open');
  await addUser('ann@example.com', { groups: ['ops'], name: '=1+1;=2' });
  await addUser('bob@example.com');
  await addUser('cy@example.com', { guest: true });
  await grant((await api('POST', '/api/service-accounts', { name: 'ci' })).json, 'wiki');
  const rows = readCsv((await admin.get('/api/access.csv')).text);
  t.deepEqual(
    rows.map(({ email, wiki, open }) => [email, wiki, open]),
    [
      ['ann@example.com', 'Yes: Group ops', 'Yes: Every member'],
      ['bob@example.com', 'Yes: Named', 'Yes: Every member'],
      ['ci@service.invalid', 'Yes: Grant', 'No: guest'],
      ['cy@example.com', 'No: guest', 'No: guest'],
      ['root@example.com', 'No', 'Yes: Every member'],
    ],
  );
  t.is(rows[0].name, "'=1+1,=2");
  const people = (page) => wordsOf(page).match(/\w+(?=@)/g);
  const first = await admin.get('/admin/access?app=wiki&limit=2');
  t.deepEqual([people(first), people(await admin.get(linkTo(first, 'Next page')))], [['ann', 'bob'], ['ci']]);
  t.deepEqual(people(await admin.get('/admin/access?group=ops')), ['ann']);
  t.is((await admin.get('/admin/access?app=gone')).status, 400);
});
