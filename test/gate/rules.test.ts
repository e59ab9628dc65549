import test from 'ava';
import { startGate } from '../support/apps.ts';
import { bearer, send } from '../support/browser.ts';

/** The status for one request, at the proxy and at both checks. nginx and Caddy would pass a 200 on. */
async function statusesFor({ url, wiki }, uri, { method = 'GET', headers = {} } = {}) {
  const forwarded = { 'x-forwarded-host': new URL(wiki).host, 'x-forwarded-uri': uri, 'x-forwarded-method': method };
  const original = { 'x-original-url': wiki + uri, 'x-original-method': method };
  const replies = await Promise.all([
    send(wiki + uri, { method, headers }),
    send(`${url}/auth/verify/forward`, { headers: { ...headers, ...forwarded } }),
    send(`${url}/auth/verify/nginx`, { headers: { ...headers, ...original } }),
  ]);
  return replies.map(({ status }) => status);
}
const thrice = (status) => [status, status, status];

test('a rule closes its path on a public site, however that is spelt', async (t) => {
  const gate = await startGate(t, {
    apps: { wiki: { public: ['/'], rules: [{ path: '/admin', allow: { groups: ['ops'] } }] } },
  });
  const as = async (email, groups) => ({
    headers: bearer(await gate.tokenFor(await gate.addUser(email, { groups }), 'wiki')),
  });
  const [ops, other] = [await as('ann@example.com', ['ops']), await as('bob@example.com', [])];
  const closed = [
    '/admin',
    '/admin/',
    '/admin/x?y',
    '/Admin',
    '/%61dmin',
    '//admin',
    '/a/../admin',
    '/admin;x',
    '/admin.',
    '/admin%20',
    '/a/%2e%2e/admin',
    '/%2561dmin',
    '/admin%3Fx',
    '/%EF%BD%81dmin',
    '/\\admin',
  ];
  for (const uri of closed) {
    t.deepEqual(await statusesFor(gate, uri), thrice(401), uri);
    t.deepEqual(await statusesFor(gate, uri, other), thrice(403), uri);
    t.deepEqual(await statusesFor(gate, uri, ops), thrice(200), uri);
  }
  for (const uri of ['/', '/administrivia', '/a/admin', '/?/admin'])
    for (const who of [{}, other]) t.deepEqual(await statusesFor(gate, uri, who), thrice(200), uri);
});

test('a rule for a method covers HEAD for GET, and what a request may be taken for', async (t) => {
  const admins = { roles: ['admin'] };
  const rules = [
    { path: '/pages', methods: ['DELETE'], allow: admins },
    { path: '/export', methods: ['get'], allow: admins },
  ];
  const gate = await startGate(t, { apps: { wiki: { rules } } });
  const token = bearer(await gate.tokenFor(await gate.addUser('ann@example.com'), 'wiki'));
  for (const [method, uri, more, status] of [
    ['POST', '/pages/1', {}, 200],
    ['DELETE', '/pages/1', {}, 403],
    ['POST', '/pages/1', { 'x-http-method-override': 'delete' }, 403],
    ['POST', '/pages/1?_method=DELETE', {}, 403],
    ['HEAD', '/export', {}, 403],
    ['POST', '/export', {}, 200],
  ])
    t.deepEqual(
      await statusesFor(gate, uri, { method, headers: { ...token, ...more } }),
      thrice(status),
      `${method} ${uri}`,
    );
});

test("networks go by the visitor's address at each request, warm or not", async (t) => {
  const wiki = { networks: ['192.0.2.0/24'], rules: [{ path: '/admin', networks: ['192.0.2.7'] }] };
  const gate = await startGate(t, { apps: { wiki } });
  const token = bearer(await gate.tokenFor(await gate.addUser('ann@example.com'), 'wiki'));
  for (const [from, uri, status] of [
    ['192.0.2.7', '/admin', 200],
    ['192.0.2.8', '/admin', 403],
    ['192.0.2.8', '/', 200],
    ['198.51.100.1', '/', 403],
    ['192.0.2.7, 198.51.100.1', '/', 403],
    ['198.51.100.1', '/public', 200],
  ])
    t.deepEqual(
      await statusesFor(gate, uri, { headers: { ...token, 'x-forwarded-for': from } }),
      thrice(status),
      `${from} ${uri}`,
    );
});
