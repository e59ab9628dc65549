import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { get } from 'node:http';
import { connect } from 'node:net';
import test from 'ava';
import { WebSocket, WebSocketServer } from 'ws';
import { updateUser } from '../../server/identity/users/changes.ts';
import { startGate } from '../support/apps.ts';
import { bearer, send, wordsOf } from '../support/browser.ts';
import { eventually, freePort } from '../support/loopback.ts';

async function gateWithToken(t, options = {}) {
  const gate = await startGate(t, options);
  const user = await gate.addUser('bob@example.com');
  const token = await gate.tokenFor(user, 'wiki');
  const target = { host: '127.0.0.1', port: gate.server.port, agent: false };
  const headers = { host: new URL(gate.wiki).host, 'x-gatehouse-token': token };
  return {
    ...gate,
    user,
    token,
    ask: (path, more = {}, options = {}) => send(gate.wiki + path, { headers: { ...headers, ...more }, ...options }),
    stream: (path) => get({ ...target, path, headers }).on('error', () => undefined),
    socket: (more = {}) =>
      new WebSocket(`ws://127.0.0.1:${gate.server.port}/live`, ['chat'], { headers: { ...headers, ...more } }),
  };
}

function echoWebSockets({ upstream }) {
  return new WebSocketServer({ server: upstream.server }).on('connection', (socket, req) => {
    socket.on('message', (message) => socket.send(`${req.headers['remote-user']}: ${message}`));
  });
}

const eventStream = (_req, res) => res.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();

test('a forged identity header never reaches the app, in any spelling, on a protected or a public path', async (t) => {
  const { ask, wiki } = await gateWithToken(t);
  const names = [
    'Remote-User',
    'Remote_User',
    'remote.user',
    'REMOTE~EMAIL',
    'Remote-Name',
    'Remote_Role',
    'Remote-Groups',
    'X_Gatehouse_Assertion',
  ];
  const more = [
    'X-Gatehouse-Assertion',
    'X-Forwarded-User',
    'X_Forwarded_Host',
    'Forwarded',
    'X-Original-URL',
    'Cf-Access-Authenticated-User-Email',
  ];
  const forged = {
    ...Object.fromEntries([...names, ...more].map((name) => [name, 'forged'])),
    connection: 'Remote-User',
  };

  const [signedIn, anonymous] = [await ask('/', forged), await send(`${wiki}/public`, { headers: forged })];
  t.is(signedIn.json.headers['remote-user'], 'bob@example.com');
  t.is(anonymous.status, 200);
  t.notRegex(signedIn.text + anonymous.text, /forged/);
});

test('the app gets nothing that it could replay, and keeps its own cookies and Authorization', async (t) => {
  const { ask, token } = await gateWithToken(t);
  const secrets = { 'cf-access-jwt-assertion': 'secret', 'cf-access-token': 'secret' };
  const cookie =
    'gatehouse_app=secret; a=1; CF_Authorization=secret; __Host-gatehouse_app=secret; access_token=own; gatehouse_nonce=secret';
  const reply = await ask('/', { ...secrets, cookie, authorization: 'Bearer the-apps-own' });
  t.like(reply.json.headers, { cookie: 'a=1; access_token=own', authorization: 'Bearer the-apps-own' });
  t.notRegex(reply.text, /secret|gth_/);
  t.notRegex((await ask('/', bearer(token))).text, /gth_/);
});

test('Host is kept, X-Forwarded-* is set afresh, and hop-by-hop headers are dropped both ways', async (t) => {
  const routes = {
    '/reply': (_req, res) =>
      res.writeHead(201, { 'set-cookie': ['a=1', 'b=2'], connection: 'x-hop', 'x-hop': '1' }).end('made'),
  };
  const { ask, wiki } = await gateWithToken(t, { routes });
  const { host } = new URL(wiki);
  const sent = {
    'x-forwarded-for': '10.9.9.9, 203.0.113.7',
    'x-forwarded-host': 'evil.test',
    connection: 'x-hop',
    'x-hop': '1',
    te: 'trailers',
  };
  t.like((await ask('/', sent)).json.headers, {
    host,
    'x-forwarded-for': '203.0.113.7',
    'x-forwarded-host': host,
    'x-forwarded-proto': 'http',
    'x-hop': undefined,
    te: undefined,
  });
  const reply = await ask('/reply');
  t.like(reply, {
    status: 201,
    text: 'made',
    headers: { 'x-hop': undefined, 'content-security-policy': undefined },
  });
  t.deepEqual(reply.cookies, ['a=1', 'b=2']);
  t.like(await ask('/reply', {}, { method: 'HEAD' }), { status: 201, text: '' });
});

test("a header's bytes pass unchanged, such as a file name in UTF-8", async (t) => {
  const value = Buffer.from('attachment; filename="Žofie 王.txt"').toString('latin1');
  const raw = (framing, body) => (req) =>
    req.socket.end(
      `HTTP/1.1 200 OK\r\n${framing}\r\nContent-Disposition: ${value}\r\nConnection: close\r\n\r\n${body}`,
      'latin1',
    );
  const routes = {
    '/counted': raw('Content-Length: 2', 'ok'),
    '/chunked': raw('Transfer-Encoding: chunked', '2\r\nok\r\n0\r\n\r\n'),
  };
  const { ask } = await gateWithToken(t, { routes });
  for (const path of Object.keys(routes))
    t.like(await ask(path), { status: 200, text: 'ok', headers: { 'content-disposition': value } }, path);
  t.is((await ask('/', { 'x-name': value })).json.headers['x-name'], value);
});

test('a body arrives whole, whether counted, chunked, expected or sent with an offer of h2c', async (t) => {
  const { ask } = await gateWithToken(t);
  const body = randomBytes(3 << 20);
  const sha256 = createHash('sha256').update(body).digest('hex');
  for (const headers of [
    {},
    { 'transfer-encoding': 'chunked' },
    { expect: '100-continue' },
    { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': '' },
  ]) {
    t.like(
      (await ask('/', headers, { method: 'PUT', body })).json,
      { method: 'PUT', sha256, headers: { upgrade: undefined } },
      JSON.stringify(headers),
    );
  }
});

test('events arrive as they are sent, and the upstream request ends when the visitor leaves', async (t) => {
  const open = [];
  const { stream } = await gateWithToken(t, {
    routes: {
      '/events': (req, res) => eventStream(req, open[open.push(res) - 1]),
      '/slow': (_req, res) => open.push(res),
    },
  });
  const events = stream('/events');
  const [reply] = await once(events, 'response');
  open[0].write('data: one\n\n');
  t.is(
    String(
      await once(
        reply.on('error', () => undefined),
        'data',
      ),
    ),
    'data: one\n\n',
  );

  const slow = stream('/slow');
  await eventually(() => open.length === 2);
  for (const request of [events, slow]) request.destroy();
  t.true(await eventually(() => open.every((res) => res.destroyed)));
});

test('an upstream that is down gives a 502 page that names the app', async (t) => {
  const { ask } = await gateWithToken(t, { apps: { wiki: { upstream: `http://127.0.0.1:${await freePort()}` } } });
  const page = await ask('/', { accept: 'text/html' });
  t.is(page.status, 502);
  t.regex(wordsOf(page), /wiki is not answering/);
  t.notRegex(page.text, /127\.0\.0\.1/);
  t.like(await ask('/', {}, { method: 'POST', body: 'x' }), { status: 502, json: { code: 'upstream_unavailable' } });
});

test('a reply that breaks off upstream breaks off for the visitor too', async (t) => {
  const { ask } = await gateWithToken(t, {
    routes: { '/half': (_req, res) => res.write('half', () => res.destroy()) },
  });
  await t.throwsAsync(ask('/half'), { code: 'ECONNRESET' });
  t.is((await ask('/')).status, 200);
});

test('a WebSocket carries the identity and messages both ways, and needs a sign-in', async (t) => {
  const gate = await gateWithToken(t);
  const server = echoWebSockets(gate);
  const socket = gate.socket();
  await once(socket, 'open');
  t.is(socket.protocol, 'chat');
  const long = 'x'.repeat(4 << 20);
  socket.send(long);
  t.true(String((await once(socket, 'message'))[0]) === `bob@example.com: ${long}`);
  socket.terminate();
  await eventually(() => server.clients.size === 0);

  t.regex((await once(gate.socket({ 'x-gatehouse-token': '' }), 'error'))[0].message, /401/);
});

test('an upgrade that the app declines is no tunnel for a second request', async (t) => {
  const { server, wiki, upstream } = await startGate(t);
  const { host } = new URL(wiki);
  const socket = connect(server.port, '127.0.0.1');
  socket.write(
    `GET /public HTTP/1.1\r\nHost: ${host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n` +
      `GET /admin HTTP/1.1\r\nHost: ${host}\r\nRemote-User: root@example.com\r\n\r\n`,
  );
  t.regex(Buffer.concat(await socket.toArray()).toString(), /^HTTP\/1\.1 200/);
  t.deepEqual(
    upstream.seen.map(({ url }) => url),
    ['/public'],
  );
});

test("open WebSockets and streams end when their person loses access, and nobody else's do", async (t) => {
  const gate = await gateWithToken(t, {
    routes: { '/events': eventStream },
    apps: { wiki: { allow: { roles: ['analyst'] } } },
  });
  echoWebSockets(gate);
  const carols = gate.socket({
    'x-gatehouse-token': await gate.tokenFor(await gate.addUser('carol@example.com'), 'wiki'),
  });
  const bobs = gate.socket();
  const events = gate.stream('/events');
  await Promise.all([once(carols, 'open'), once(bobs, 'open'), once(events, 'response')]);

  const ended = Promise.all([once(bobs, 'close'), once(events.socket, 'close')]);
  await updateUser(gate.services, {}, gate.user.id, { role: 'viewer' });
  await ended;
  carols.send('still here');
  t.is(String((await once(carols, 'message'))[0]), 'carol@example.com: still here');
});

test("an app cannot set the gate's cookies, on a public path or another", async (t) => {
  const lines = [
    'gatehouse_app=x',
    '__Host-gatehouse_app =x',
    '=gatehouse_nonce=x',
    'gatehouse_person=x',
    'gatehouse=1',
  ];
  const set = (_req, res) => res.writeHead(200, { 'set-cookie': lines }).end();
  const { signedIn, newBrowser, wiki } = await startGate(t, { routes: { '/public/set': set, '/set': set } });
  const { browser } = await signedIn('bob@example.com');
  await browser.open(`${wiki}/`);
  t.deepEqual((await newBrowser().get(`${wiki}/public/set`)).cookies, ['gatehouse=1']);
  t.deepEqual(
    (await browser.get(`${wiki}/set`)).cookies.filter((line) => lines.includes(line)),
    ['gatehouse=1'],
  );
});
