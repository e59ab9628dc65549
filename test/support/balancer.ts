import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';

/**
 * A load balancer with no memory. Each connection goes to the next of `ports`, and the test browser opens one for each
 * request, so no two steps of a journey meet the same server. Set `pinned` to a port to send everything there.
 */
export async function startBalancer(t) {
  const sockets = new Set();
  let turn = 0;
  const server = createServer((client) => {
    const replica = connect(balancer.pinned ?? balancer.ports[turn++ % balancer.ports.length], '127.0.0.1');
    sockets.add(client);
    pipeline(client, replica, client, () => sockets.delete(client));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const balancer = { port: server.address().port, ports: [], pinned: undefined };
  return balancer;
}
