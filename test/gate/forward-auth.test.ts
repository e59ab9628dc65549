import test from 'ava';
import { startGate } from '../support/apps.ts';
import { send } from '../support/browser.ts';

const IDENTITY = [
  'remote-user',
  'remote-email',
  'remote-name',
  'remote-role',
  'remote-groups',
  'x-gatehouse-assertion',
];
const NO_UPSTREAM = { wiki: { upstream: undefined }, ops: { upstream: undefined } };

/** The question that each proxy asks. Traefik's is the shape its documentation gives. */
const QUESTIONS = {
  nginx: (app, uri, method) => ['/auth/verify/nginx', { 'x-original-url': app + uri, 'x-original-method': method }],
  Caddy: (app, uri, method) => [
    `/auth/verify/forward${uri.replace(/^[^?]*/, '')}`,
    {
      host: new URL(app).host,
      'x-forwarded-proto': 'http',
      'x-forwarded-host': new URL(app).host,
      'x-forwarded-uri': uri,
      'x-forwarded-method': method,
    },
  ],
  Traefik: (app, uri, method) => [
    '/auth/verify/forward',
    {
      'x-forwarded-proto': 'wss',
      'x-forwarded-host': new URL(app).host,
      'x-forwarded-uri': uri,
      'x-forwarded-method': method,
      'x-forwarded-for': '203.0.113.9',
    },
  ],
};

for (const [proxy, question] of Object.entries(QUESTIONS)) {
  const ask = (gate, app, uri, headers = {}, method = 'GET') => {
    const [path, own] = question(app, uri, method);
    return send(gate.url + path, { headers: { ...headers, ...own } });
  };

  test(`${proxy}: a valid assertion is allowed on the first check, with no redirect`, async (t) => {
    const gate = await startGate(t, { cloudflare: true, apps: NO_UPSTREAM });
    const reply = await ask(gate, gate.wiki, '/a?b=c', await gate.edge.headersFor('alice@example.com'));
    t.like(reply, {
      status: 200,
      headers: { 'remote-user': 'alice@example.com', 'remote-groups': '', 'cache-control': 'private, no-store' },
    });
    t.deepEqual(reply.cookies, []);
  });

  test(`${proxy}: a browser is sent to sign in, and anything else gets a plain 401`, async (t) => {
    const gate = await startGate(t, { apps: NO_UPSTREAM });
    const html = { accept: 'text/html,*/*' };
    const location = `${gate.wiki}/_gatehouse/start?next=%2Fa%3Fb%3Dc`;
    t.like(await ask(gate, gate.wiki, '/a?b=c', html), { status: proxy === 'nginx' ? 401 : 302, location });
    t.like(await ask(gate, gate.wiki, '/a', html, 'POST'), { status: 401, location: undefined });
    t.like(await ask(gate, gate.wiki, '/a'), { status: 401, location: undefined });
  });

  test(`${proxy}: a public path is allowed with every identity header present and empty`, async (t) => {
    const gate = await startGate(t, { apps: NO_UPSTREAM });
    const { status, headers } = await ask(gate, gate.wiki, '/public/a', { 'remote-user': 'root@example.com' });
    t.deepEqual([status, ...IDENTITY.map((name) => headers[name])], [200, '', '', '', '', '', '']);
  });

  test(`${proxy}: an unknown host and someone not admitted get 403, and the host's letter case does not matter`, async (t) => {
    const gate = await startGate(t, { cloudflare: true, apps: { ops: { allow: { roles: ['admin'] } } } });
    const alice = await gate.edge.headersFor('alice@example.com');
    for (const app of ['http://other.test', 'http://wiki.one.test.evil.test', gate.url, gate.ops])
      t.is((await ask(gate, app, '/', alice)).status, 403, app);
    t.is((await ask(gate, 'http://WIKI.one.test', '/', alice)).status, 200);
  });

  test(`${proxy}: the other family of headers is ignored`, async (t) => {
    const gate = await startGate(t, { apps: NO_UPSTREAM });
    const [, forged] = QUESTIONS[proxy === 'nginx' ? 'Traefik' : 'nginx'](gate.wiki, '/public', 'GET');
    t.is((await ask(gate, gate.wiki, '/admin', forged)).status, 401);
    t.is((await send(gate.url + question(gate.wiki, '/', 'GET')[0], { headers: forged })).status, 403);
  });

  test(`${proxy}: an assertion does not count on a cross-site POST or a foreign WebSocket`, async (t) => {
    const gate = await startGate(t, { cloudflare: true });
    const alice = await gate.edge.headersFor('alice@example.com');
    const socket = {
      ...alice,
      'sec-websocket-key': 'a2V5',
      ...(proxy === 'Caddy' && { connection: 'Upgrade', upgrade: 'websocket' }),
    };
    t.is((await ask(gate, gate.wiki, '/', { ...alice, 'sec-fetch-site': 'cross-site' }, 'POST')).status, 401);
    t.is((await ask(gate, gate.wiki, '/', { ...socket, origin: 'https://evil.example' })).status, 401);
    t.is((await ask(gate, gate.wiki, '/', { ...socket, origin: gate.ops })).status, 200);
  });
}

test('only a trusted proxy may ask', async (t) => {
  const { url, wiki } = await startGate(t, { env: { TRUSTED_PROXIES: '10.0.0.0/8' } });
  const reply = await send(`${url}/auth/verify/nginx`, {
    headers: { 'x-original-url': `${wiki}/public`, 'x-forwarded-for': '10.0.0.1' },
  });
  t.like(reply, { status: 403, json: { code: 'untrusted_proxy' } });
});

test("no stray route answers 2xx to a proxy, and one app's host cannot ask about another", async (t) => {
  const { url, wiki, ops } = await startGate(t, { apps: NO_UPSTREAM });
  const headers = { 'x-original-url': `${wiki}/public` };
  for (const stray of [
    `${url}/auth/verify`,
    `${url}/auth/verify/`,
    `${url}/auth/verify/nginx/`,
    `${url}/auth/verify/caddy`,
    `${wiki}/login`,
    `${wiki}/healthz`,
  ]) {
    t.is((await send(stray, { headers })).status, 404, stray);
  }
  t.is((await send(`${wiki}/auth/verify/nginx`, { headers })).status, 200);
  t.is((await send(`${ops}/auth/verify/nginx`, { headers })).status, 403);
});
