import test from 'ava';
import { PASSWORD } from './support/gatehouse.ts';
import { startTeam } from './support/team.ts';
import { addTotp, givePassword } from './support/totp.ts';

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
