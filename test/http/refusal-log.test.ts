import test from 'ava';
import { bearer } from '../support/browser.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { startTeam } from '../support/team.ts';
import { addTotp, givePassword } from '../support/totp.ts';

test('a personal token that tries what it may not is in the audit log, from the API and from a form', async (t) => {
  const { root, tokenFor, audit } = await startTeam(t, { cloudflare: true });
  const { client } = await tokenFor(root);
  t.is((await client.api('POST', '/auth/tokens', { name: 'renewed' })).status, 403);
  t.is((await client.post('/admin/invite', { email: 'bob@example.com', role: 'admin', way: 'provider' })).status, 403);
  t.like(await audit('access.denied'), [
    { target: root.email, address: '127.0.0.1', count: 2, detail: { method: 'token', reason: 'token_not_allowed' } },
  ]);
});

test('a change from another site and a form without its token are logged, sparingly and without the query', async (t) => {
  const { admin, logs, clock } = await startTeam(t);
  clock.freeze();
  await admin.post('/account/name?private=1', { name: 'Eve' }, { 'sec-fetch-site': 'cross-site' });
  for (let n = 0; n < 20; n++) await admin.post('/account/name', { name: 'Eve' });

  const lines = logs.filter(({ msg }) => msg === 'request refused');
  t.like(lines, [
    { reason: 'cross_origin', path: '/account/name', address: '127.0.0.1' },
    { reason: 'csrf_token', path: '/account/name' },
  ]);
  t.is(lines.length, 1 + 5);
});

test('a right password that goes no further than the second factor is logged', async (t) => {
  const { admin, root, browser, clock, logs } = await startTeam(t);
  await addTotp(admin, clock);
  await givePassword(browser, root.email);
  await browser.api('POST', '/auth/token', { email: root.email, password: PASSWORD });
  const line = { level: 'info', email: root.email, method: 'password', address: '127.0.0.1' };
  t.like(
    logs.filter(({ msg }) => msg === 'first factor passed'),
    [line, line],
  );
});

test('a right password leaves a trace whatever is refused after it', async (t) => {
  const { admin, root, browser, clock, logs, db } = await startTeam(t);
  await addTotp(admin, clock);
  const traces = () =>
    logs.filter(({ msg, email }) => /^(password confirmed|first factor passed)$/.test(msg) && email === root.email)
      .length;
  const before = traces();
  t.is(
    (await browser.api('POST', '/auth/token', { email: root.email, password: PASSWORD, code: 'wrong' })).status,
    401,
  );
  const change = { current_password: PASSWORD, password: 'short' };
  t.is((await admin.submit(await admin.get('/account'), change, { action: '/account/password' })).status, 400);
  await db.schema.renameTable('totp', 'out_of_reach');
  t.is((await browser.api('POST', '/auth/token', { email: root.email, password: PASSWORD })).status, 500);
  t.is(traces(), before + 3);
});

test('with a Bearer header, the password and setup forms look at nothing', async (t) => {
  const token = 'a-setup-token-for-this-test';
  const { browser, addUser, db, emails } = await startGatehouse(t, { env: { BOOTSTRAP_TOKEN: token } });
  const { email } = await addUser('bob@example.com');
  const replies = [];
  for (const password of [PASSWORD, 'wrong'])
    replies.push(await browser.post('/login/password', { email, password }, bearer('x')));
  for (const typed of [token, 'wrong'])
    replies.push(
      await browser.post('/setup', { token: typed, email: 'ada@example.com', password: PASSWORD }, bearer('x')),
    );
  for (const reply of replies) t.like(reply, { status: 400, text: replies[0].text });
  t.deepEqual([await db('rate_limits'), await emails()], [[], [email]]);
});

test('a refusal that the database will not take is counted without its details, and holds up no other', async (t) => {
  const { db, services, audit } = await startGatehouse(t);
  const isBad = "target = 'bad@example.com' or method = 'email'";
  await db.raw(
    services.db.engine === 'postgres'
      ? `alter table audit add check (not (${isBad}))`
      : `create trigger picky after insert on audit when exists (select 1 from audit where ${isBad}) begin select raise(abort, 'no'); end`,
  );
  services.deferred.refused({ method: 'email', reason: 'never_taken' });
  for (const name of ['bad', 'good'])
    services.deferred.refused({ method: 'password', reason: name, target: `${name}@example.com` });
  t.deepEqual(
    (await audit('sign_in.refused')).map(({ target, detail }) => [detail.reason, target]),
    [
      ['bad', null],
      ['good', 'good@example.com'],
    ],
  );
});
