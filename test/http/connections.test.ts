import test from 'ava';
import { startGate } from '../support/apps.ts';
import { send } from '../support/browser.ts';
import { eventually } from '../support/loopback.ts';
import { head, openSocket } from '../support/socket.ts';

async function holdConnection(t, url) {
  const line = await openSocket(t, url);
  line.write(head('GET /healthz'));
  t.deepEqual(await line.replies(), [200]);
  return line;
}

test('past MAX_CONNECTIONS a connection gets a 503 unasked, the others go on, and a freed place is used', async (t) => {
  const { url, logs } = await startGate(t, { env: { MAX_CONNECTIONS: '2' } });
  const [first, second] = [await holdConnection(t, url), await holdConnection(t, url)];

  const third = await openSocket(t, url);
  await third.closed;
  t.deepEqual(third.statuses(), [503]);
  t.like(await send(`${url}/healthz`), { status: 503, headers: { 'retry-after': '1' } });
  t.regex(third.received, /MAX_CONNECTIONS/);
  t.like(logs.at(-1), { level: 'warn', limit: 2 });

  first.write(head('GET /healthz'));
  t.deepEqual(await first.replies(2), [200, 200]);
  second.socket.destroy();
  await eventually(async () => (await send(`${url}/healthz`)).status === 200);
});

test('a connection whose upgrade is declined takes one place under the cap, and gives it back', async (t) => {
  const { url } = await startGate(t, { env: { MAX_CONNECTIONS: '1' } });
  const headers = { connection: 'upgrade', upgrade: 'h2c' };
  const onceThereIsRoom = async () => {
    const { status } = await send(`${url}/healthz`, { headers });
    return status !== 503 && status;
  };
  for (let round = 0; round < 3; round++) t.is(await eventually(onceThereIsRoom), 200);
});

test('a refused connection that is reset does not end the server', async (t) => {
  const { url } = await startGate(t, { env: { MAX_CONNECTIONS: '1' } });
  const held = await holdConnection(t, url);
  for (let round = 0; round < 20; round++) (await openSocket(t, url)).socket.resetAndDestroy();
  held.write(head('GET /healthz'));
  t.deepEqual(await held.replies(2), [200, 200]);
});
