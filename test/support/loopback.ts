import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';

export async function listenOnLoopback(handler, port = 0) {
  const server = createServer({ maxHeaderSize: 128 * 1024 }, handler);
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return {
    server,
    port: server.address().port,
    url: `http://127.0.0.1:${server.address().port}`,
    close: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
  };
}

const handedOut = new Set();

/** For a server whose address must be known before it starts. Below the range that the system hands to connections. */
export async function freePort() {
  for (;;) {
    const port = 10_000 + Math.floor(Math.random() * 22_000);
    const probe = !handedOut.has(port) && (await listenOnLoopback(undefined, port).catch(() => undefined));
    if (!probe) continue;
    handedOut.add(port);
    await probe.close();
    return port;
  }
}

/** Waits for something that happens in the background, and returns the first truthy result. */
export async function eventually(check, what = String(check)) {
  const deadline = Date.now() + 30_000;
  for (;;) {
    const result = await check();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`Gave up waiting for: ${what}`);
    await sleep(20);
  }
}
