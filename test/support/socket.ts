import { once } from 'node:events';
import { connect } from 'node:net';
import { eventually } from './loopback.ts';

/** A bare connection to a server on loopback, for what no HTTP client would send. */
export async function openSocket(t, url) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1');
  t.teardown(() => socket.destroy());
  const line = {
    socket,
    received: '',
    closed: new Promise((resolve) => socket.on('close', resolve)),
    write: (text) => socket.write(text, 'latin1'),
    statuses: () => [...line.received.matchAll(/HTTP\/1\.1 (\d{3}) /g)].map(([, status]) => Number(status)),
    /** Waits for this many replies, or for the connection to close, and returns their statuses. */
    async replies(count = 1) {
      await eventually(
        () => socket.destroyed || socket.readableEnded || line.statuses().length >= count,
        `reply number ${count}`,
      );
      return line.statuses();
    },
  };
  socket.setEncoding('latin1').on('data', (text) => {
    line.received += text;
  });
  await once(socket, 'connect');
  socket.on('error', () => undefined);
  return line;
}

/** The head of a request, with a Host unless `headers` has its own. */
export function head(requestLine, headers = {}) {
  const lines = Object.entries({ host: 'localhost', ...headers }).map(([name, value]) => `${name}: ${value}\r\n`);
  return `${requestLine} HTTP/1.1\r\n${lines.join('')}\r\n`;
}

/** Sends the head of a JSON post, and waits until the server is handling it. The caller writes the body, or never does. */
export async function beginPost(t, url, path, body) {
  const line = await openSocket(t, url);
  const headers = { 'content-type': 'application/json', 'content-length': body.length, expect: '100-continue' };
  line.write(head(`POST ${path}`, headers));
  await line.replies();
  return line;
}
