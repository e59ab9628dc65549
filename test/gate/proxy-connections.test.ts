import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import test from 'ava';
import { WebSocket, WebSocketServer } from 'ws';
import { deleteUser, updateUser } from '../../server/identity/users/changes.ts';
import { startGate } from '../support/apps.ts';
import { send } from '../support/browser.ts';
import { MINUTE } from '../support/gatehouse.ts';
import { eventually, freePort } from '../support/loopback.ts';
import { head, openSocket } from '../support/socket.ts';

const host = 'wiki.one.test';

test("the streaming reply to an Access visitor's POST outlives their cache entry", async (t) => {
  let reply: ServerResponse;
  const stream = (req, res) => {
    reply = res;
    req.resume().on('end', () => res.writeHead(200).write('begun'));
  };
  const { wiki, edge, clock, db } = await startGate(t, { cloudflare: true, routes: { '/chat': stream } });
  const answered = send(`${wiki}/chat`, {
    method: 'POST',
    body: '{}',
    headers: await edge.headersFor('ann@example.com'),
  });
  await eventually(() => reply?.headersSent);

  // Being judged afresh is what records a session's last use.
  clock.advance(MINUTE);
  await Promise.race([answered, eventually(() => db('sessions').whereRaw('last_seen_at > created_at').first())]);
  reply.end(', ended');
  t.is((await answered).text, 'begun, ended');
});

test('after an early answer to an upload, the connection serves the next request', async (t) => {
  const refuse = (_req, res) => res.writeHead(403, { 'content-length': 2 }).end('no');
  const { wiki } = await startGate(t, { routes: { '/public/upload': refuse } });
  const line = await openSocket(t, wiki);
  line.write(`${head('POST /public/upload', { host, 'content-length': 200_001 })}a`);
  await line.replies();
  line.write('a'.repeat(200_000) + head('GET /public', { host }));
  t.deepEqual(await line.replies(2), [403, 200]);
});

test('pipelined requests reach the app in turn, so none is left open when the visitor leaves', async (t) => {
  const open = [];
  const { wiki } = await startGate(t, { routes: { '/public/slow': (_req, res) => open.push(res) } });
  const line = await openSocket(t, wiki);
  line.write(head('GET /public', { host }).repeat(3) + head('GET /public/slow', { host }).repeat(20));
  t.deepEqual(await line.replies(3), [200, 200, 200]);
  await eventually(() => open.length > 0);
  line.socket.destroy();
  await eventually(() => open.every((res) => res.destroyed));
  t.is(open.length, 1);
});

test('a 204 or a 304 that names a length passes', async (t) => {
  const bodiless = (status) => (req) =>
    req.socket.write(`HTTP/1.1 ${status} X\r\nETag: "a"\r\nContent-Length: 1234\r\n\r\n`);
  const { wiki } = await startGate(t, { routes: { '/public/204': bodiless(204), '/public/304': bodiless(304) } });
  for (const status of [204, 304]) t.like(await send(`${wiki}/public/${status}`), { status, headers: { etag: '"a"' } });
});

test('a GET that the app hangs up on is sent once more, and a POST never', async (t) => {
  let hangUps = 0;
  const flaky = (req, res) => (hangUps-- > 0 ? req.socket.destroy() : res.end());
  const { wiki } = await startGate(t, { routes: { '/public/flaky': flaky } });
  for (const [method, times, status] of [
    ['GET', 1, 200],
    ['GET', 2, 502],
    ['POST', 1, 502],
  ]) {
    hangUps = times;
    t.is((await send(`${wiki}/public/flaky`, { method })).status, status, `${method} ${times}`);
  }
});

test('an upstream that leads back to Gatehouse ends in a 508 that says so', async (t) => {
  const port = await freePort();
  const apps = { wiki: { upstream: `http://127.0.0.1:${port}` } };
  await startGate(t, { apps, env: { PORT: String(port) } });
  t.like(await send(`http://${host}:${port}/public`), { status: 508, json: { code: 'proxy_loop' } });
});

test('a pipelined request is decided when its turn comes', async (t) => {
  const open = [];
  const { wiki, upstream, services, addUser, tokenFor } = await startGate(t, {
    routes: { '/public/slow': (_req, res) => open.push(res) },
  });
  const user = await addUser('bob@example.com');
  const headers = { host, 'x-gatehouse-token': await tokenFor(user, 'wiki') };
  const line = await openSocket(t, wiki);
  line.write(head('GET /first', headers));
  await line.replies();
  line.write(head('GET /public/slow', { host }) + head('GET /secret', headers));
  await eventually(() => open.length > 0);
  await updateUser(services, {}, user.id, { active: false });
  open[0].end();
  t.deepEqual(await line.replies(3), [200, 200, 401]);
  t.false(upstream.seen.some(({ url }) => url === '/secret'));
});

test('a WebSocket that an assertion opened closes when its person is deleted, and does not bring them back', async (t) => {
  const { server, upstream, edge, services, addUser, emails, db } = await startGate(t, { cloudflare: true });
  new WebSocketServer({ server: upstream.server });
  const user = await addUser('bob@example.com', { role: 'viewer' });
  const socket = new WebSocket(`ws://127.0.0.1:${server.port}/`, {
    headers: { host, ...(await edge.headersFor(user.email)) },
  });
  await once(socket, 'open');
  await Promise.all([once(socket, 'close'), deleteUser(services, {}, user.id)]);
  t.deepEqual([await emails(), await db('sessions')], [[], []]);
});
