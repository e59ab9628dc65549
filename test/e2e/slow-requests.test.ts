import test from 'ava';
import { startGatehouse } from '../support/gatehouse.ts';
import { beginPost, head, openSocket } from '../support/socket.ts';

// These deadlines are Node's own timers, so this takes half a minute of real time.
test('a connection that trickles its headers or its body, or says nothing, is closed', async (t) => {
  t.timeout(90_000);
  const { url, logs } = await startGatehouse(t);
  const [silent, headers, unwanted] = [await openSocket(t, url), await openSocket(t, url), await openSocket(t, url)];
  headers.write('GET /login HTTP/1.1\r\nX-Slow: ');
  unwanted.write(head('POST /nowhere', { 'content-length': 1000 }));
  const body = await beginPost(t, url, '/auth/token', ' '.repeat(1000));
  const trickle = setInterval(() => {
    for (const line of [headers, body, unwanted]) line.write(' ');
  }, 700);
  t.teardown(() => clearInterval(trickle));

  await Promise.all([silent, headers, body, unwanted].map(({ closed }) => closed));
  t.deepEqual(headers.statuses(), [408]);
  t.deepEqual(unwanted.statuses(), [404]);
  t.false(logs.some(({ level }) => level === 'error'));
});
