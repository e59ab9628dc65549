import { connect } from 'node:net';

/** How long a sender that owes more bytes stays, before it hangs up. */
const LINGER_MS = 60;

function withoutChunks(text) {
  let [body, at] = ['', 0];
  for (;;) {
    const start = text.indexOf('\r\n', at) + 2;
    const size = Number.parseInt(text.slice(at, start), 16);
    if (!(size > 0) || start < 2) return body;
    body += text.slice(start, start + size);
    at = start + size + 2;
  }
}

/** The first final reply in what came back. It has no `status` if there was none. */
function readReply(raw) {
  const [, status, head = '', rest = ''] =
    /^(?:HTTP\/1\.1 1.*?\r\n\r\n)*HTTP\/1\.1 (\d{3})(.*?)\r\n\r\n(.*)/s.exec(raw) ?? [];
  const lines = [...head.matchAll(/\r\n([^:]+): ?([^\r]*)/g)].map(([, name, value]) => [name.toLowerCase(), value]);
  const headers = Object.fromEntries(lines);
  const text = Buffer.from(headers['transfer-encoding'] ? withoutChunks(rest) : rest, 'latin1').toString();
  const cookies = lines.filter(([name]) => name === 'set-cookie').map(([, line]) => line);
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    json = undefined;
  }
  return { status: status && Number(status), headers, cookies, text, json, raw };
}

/** Sends bytes to the server on loopback, and reads until it closes. `hung` tells that it did not within `patienceMs`. */
export function exchange(port, { bytes, leaves }, patienceMs) {
  return new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1').setEncoding('latin1');
    let [raw, hung] = ['', false];
    const timers = [
      setTimeout(() => {
        hung = true;
        socket.destroy();
      }, patienceMs),
    ];
    const leave = () => (leaves === 'reset' && !socket.writableEnded ? socket.resetAndDestroy() : socket.end());
    socket.on('connect', () => {
      socket.write(bytes);
      if (leaves) timers.push(setTimeout(leave, leaves === 'reset' ? bytes.length % 8 : LINGER_MS));
    });
    socket.on('data', (text) => {
      raw += text;
    });
    socket.on('error', () => undefined);
    socket.on('close', () => {
      timers.forEach(clearTimeout);
      resolve({ ...readReply(raw), hung });
    });
  });
}
