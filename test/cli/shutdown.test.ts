import { once } from 'node:events';
import test from 'ava';
import { WebSocket, WebSocketServer } from 'ws';
import { startUpstream } from '../support/apps.ts';
import { createBrowser, send } from '../support/browser.ts';
import { keysAreFetched, startEdge } from '../support/edge.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { startServerProcess } from '../support/process.ts';
import { beginPost, head, openSocket } from '../support/socket.ts';
import { freshEnv } from '../support/workspace.ts';

const ADMIN = { email: 'ada@example.com', password: PASSWORD };

// The command ends itself with code 1 after 9 seconds, so code 0 shows the limit of 10 was kept without timing it.

/** The real command as the proxy for wiki.test, whose app answers /slow when the test does. */
async function startProxy(t) {
  const slow = [];
  const upstream = await startUpstream(t, { '/slow': (_req, res) => slow.push(res) });
  const edge = await startEdge();
  t.teardown(edge.close);
  const apps = [{ name: 'wiki', url: 'http://wiki.test', upstream: upstream.url }];
  const seed = { SEED_ADMIN_EMAIL: ADMIN.email, SEED_ADMIN_PASSWORD: ADMIN.password };
  const env = { ...(await freshEnv(t, { instance: { apps } })), ...edge.env, ...seed };
  const server = await startServerProcess(t, env);
  const assertion = await edge.headersFor('alice@example.com');
  await keysAreFetched(server.url, assertion);
  const headers = { host: 'wiki.test', ...assertion };
  return {
    ...server,
    env,
    upstream,
    slow,
    headers,
    webSocket() {
      const socket = new WebSocket(server.url.replace('http://localhost', 'ws://127.0.0.1'), { headers });
      t.teardown(() => socket.terminate());
      return socket.on('error', () => undefined);
    },
    async terminate() {
      server.child.kill('SIGTERM');
      await eventually(() => server.stderr.includes('shutting down'));
    },
  };
}

test('SIGTERM takes no new connection, lets requests in flight finish, and closes an open WebSocket', async (t) => {
  const { url, upstream, slow, headers, webSocket, terminate, exited } = await startProxy(t);
  new WebSocketServer({ server: upstream.server });
  const socket = webSocket();
  await once(socket, 'open');
  const socketClosed = once(socket, 'close');
  const download = send(`${url}/slow`, { headers });
  await eventually(() => slow.length > 0);
  const body = JSON.stringify(ADMIN);
  const signIn = await beginPost(t, url, '/auth/token', body);

  await terminate();
  await socketClosed;
  await t.throwsAsync(send(`${url}/healthz`), { code: 'ECONNREFUSED' });
  signIn.write(body);
  slow[0].end('the whole reply');
  t.deepEqual(await signIn.replies(2), [100, 200]);
  t.like(await download, { status: 200, text: 'the whole reply' });
  t.is(await exited, 0);
});

test('SIGTERM does not wait for ever for a stream, an unfinished request or a silent connection', async (t) => {
  const { url, slow, headers, terminate, exited } = await startProxy(t);
  (await openSocket(t, url)).write(head('GET /slow', headers));
  await eventually(() => slow[0]?.write('data: the first of many\n\n'));
  await openSocket(t, url);
  await beginPost(t, url, '/auth/token', 'never sent');
  await terminate();
  t.is(await exited, 0);
});

test('SIGTERM closes an event stream and a silent connection while a streamed answer to a POST goes on', async (t) => {
  const { url, slow, headers, terminate, exited } = await startProxy(t);
  const beginStream = async (index) =>
    (await eventually(() => slow[index])).writeHead(200, { 'content-type': 'text/event-stream; charset=utf-8' });
  const [events, silent] = [await openSocket(t, url), await openSocket(t, url)];
  events.write(head('GET /slow', headers));
  (await beginStream(0)).write('data: one\n\n');
  await events.replies();
  const answer = send(`${url}/slow`, { method: 'POST', headers });
  (await beginStream(1)).write('data: begun\n\n');

  await terminate();
  // Had these waited for the deadline, it would have cut the answer off with them.
  await Promise.all([events.closed, silent.closed]);
  slow[1].end('data: done\n\n');
  t.like(await answer, { status: 200, text: 'data: begun\n\ndata: done\n\n' });
  t.is(await exited, 0);
});

test('a WebSocket that opens after SIGTERM, on a connection made before, does not keep the server alive', async (t) => {
  const { url, upstream, headers, terminate, exited } = await startProxy(t);
  new WebSocketServer({ server: upstream.server });
  const line = await openSocket(t, url);
  const handshake = head('GET /live', {
    ...headers,
    connection: 'upgrade',
    upgrade: 'websocket',
    'sec-websocket-version': 13,
    'sec-websocket-key': btoa('sixteen bytes ok'),
  });
  line.write(handshake.slice(0, -2));
  await send(`${url}/healthz`);

  await terminate();
  line.write('\r\n');
  t.is(await exited, 0);
});

test('SIGTERM writes the refusals that were still waiting', async (t) => {
  const { url, env, terminate, exited } = await startProxy(t);
  await createBrowser(url).api('POST', '/auth/token', { ...ADMIN, password: 'wrong' });
  await terminate();
  await exited;
  const { audit } = await startGatehouse(t, { env });
  t.like(await audit('sign_in.refused'), [{ target: ADMIN.email, count: 1 }]);
});
