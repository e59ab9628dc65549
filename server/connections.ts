import type { Server } from 'node:http';
import type { Socket } from 'node:net';

/** How many may be in the middle of being refused. Node closes those past that without a word. */
const REFUSALS_AT_ONCE = 256;
const REFUSAL_MS = 1000;
const FULL = 'Gatehouse has as many open connections as MAX_CONNECTIONS allows. Try again in a moment.';

export interface Connections {
  /** Closes those that have not sent a byte, such as a browser's spare ones. Node does not count them as idle. */
  closeSilent(): void;
}

/** Answers on a connection that has no readable request, and closes it. */
export function refuseConnection(socket: Socket, statusLine: string, sentence: string, headers: string[] = []): void {
  const head = [`HTTP/1.1 ${statusLine}`, 'Connection: close', 'Content-Type: text/plain', ...headers].join('\r\n');
  // Closing at once, with bytes unread, would reset the connection before the reply is seen.
  socket.end(`${head}\r\nContent-Length: ${sentence.length}\r\n\r\n${sentence}`);
  const timer = setTimeout(() => socket.destroy(), REFUSAL_MS).unref();
  socket.once('close', () => clearTimeout(timer));
}

/** Past `max`, a connection gets a 503 before HTTP sees it, and the server emits `full`. */
export function capConnections(server: Server, max: number): Connections {
  const open = new Set<Socket>();
  const httpListeners = server.listeners('connection');

  function forget(this: Socket): void {
    open.delete(this);
  }

  server.maxConnections = max + REFUSALS_AT_ONCE;
  server.removeAllListeners('connection').on('connection', (socket: Socket) => {
    // A declined upgrade comes here a second time.
    if (!open.has(socket)) {
      if (open.size >= max) {
        socket.on('error', () => undefined).resume();
        refuseConnection(socket, '503 Service Unavailable', FULL, ['Retry-After: 1', 'Cache-Control: no-store']);
        return void server.emit('full');
      }
      open.add(socket.on('close', forget));
    }
    for (const listener of httpListeners) listener.call(server, socket);
  });

  return {
    closeSilent() {
      for (const socket of open) if (socket.bytesRead === 0) socket.destroy();
    },
  };
}
