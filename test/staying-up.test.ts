import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import test from 'ava';
import Koa from 'koa';
import { createGatehouse } from '../server/index.ts';
import { startGate } from './support/apps.ts';
import { send } from './support/browser.ts';
import { PASSWORD, startGatehouse } from './support/gatehouse.ts';
import { listenOnLoopback } from './support/loopback.ts';
import { head, openSocket } from './support/socket.ts';
import { freshEnv } from './support/workspace.ts';

// The server runs in this process, so an error that nobody handles fails the whole file.

const PACKERS = { gzip: gzipSync, deflate: deflateSync, br: brotliCompressSync };

async function startHost(t) {
  const gatehouse = await createGatehouse({ env: await freshEnv(t), logStream: { write() {} } });
  t.teardown(gatehouse.close);
  const app = new Koa();
  gatehouse.mount(app);
  const host = await listenOnLoopback(app.callback());
  t.teardown(host.close);
  return host;
}

function post(url, encoding, body, type = 'application/json') {
  return send(`${url}/auth/token`, {
    method: 'POST',
    headers: { 'content-type': type, 'content-encoding': encoding },
    body,
  });
}

function damaged(bytes) {
  const flipped = Buffer.from(bytes);
  flipped[flipped.length - 2] ^= 0xff;
  return [flipped, bytes.subarray(0, -2)];
}

for (const [where, start] of [
  ['the server', startGatehouse],
  ['a host app', startHost],
]) {
  test(`${where} outlives compressed bodies that go wrong before, at and after the limit`, async (t) => {
    const { url } = await start(t);
    for (const [encoding, pack] of Object.entries(PACKERS)) {
      for (const size of [100, 65_537, 82_000, 1_000_000]) {
        for (const body of damaged(pack(' '.repeat(size)))) {
          for (const type of ['application/json', 'application/x-www-form-urlencoded', 'text/plain']) {
            t.true([400, 413].includes((await post(url, encoding, body, type)).status), `${encoding} ${size} ${type}`);
          }
        }
      }
    }
    t.is((await send(`${url}/login`)).status, 200);
  });

  test(`${where} answers a target with a malformed host name in it with a 400`, async (t) => {
    const { url } = await start(t);
    for (const target of ['/\\%@x#', '//%@x#', '/\\a@[#', 'http://[/login', 'http://%@x/']) {
      const line = await openSocket(t, url);
      line.write(head(`GET ${target}`));
      t.deepEqual(await line.replies(), [400], target);
    }
  });
}

test('a body in each kind of compression is read', async (t) => {
  const { url, addUser } = await startGatehouse(t);
  const { email } = await addUser('bob@example.com');
  for (const [encoding, pack] of Object.entries(PACKERS))
    t.is((await post(url, encoding, pack(JSON.stringify({ email, password: PASSWORD })))).status, 200, encoding);
  t.is((await post(url, 'zstd', '{}')).status, 400);
});

test('a connection that cannot be accepted is logged, and ends nothing', async (t) => {
  const { url, logs, server } = await startGatehouse(t);
  let listener: import('node:http').Server;
  server.instance.router.get('/listener', (ctx) => {
    listener = ctx.req.socket.server;
  });
  await send(`${url}/listener`);
  listener.emit('error', Object.assign(new Error('accept ENFILE'), { code: 'ENFILE' }));
  t.like(logs.at(-1), { msg: 'cannot accept a connection', err: { code: 'ENFILE' } });
  t.is((await send(`${url}/healthz`)).status, 200);
});

test('a WebSocket handshake with odd headers is passed on or gives a 502, and never hangs', async (t) => {
  const { wiki, upstream } = await startGate(t);
  // Node refuses a Content-Disposition that is not UTF-8 once a reply has a length.
  const odd = ['X-Odd: \x7f', 'Content-Length: 1\r\nContent-Disposition: \xe9', 'X Odd: 1'];
  upstream.server.on('upgrade', (req, socket) => {
    const lines = `Connection: Upgrade\r\nUpgrade: websocket\r\n${odd[req.url.at(-1)]}`;
    socket.on('error', () => undefined).end(`HTTP/1.1 101 Switching Protocols\r\n${lines}\r\n\r\n`, 'latin1');
  });
  for (const index of odd.keys()) {
    const line = await openSocket(t, wiki);
    line.write(head(`GET /public/${index}`, { host: new URL(wiki).host, connection: 'Upgrade', upgrade: 'websocket' }));
    t.true([101, 502].includes((await line.replies())[0]), odd[index]);
  }
});
