import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';

const STATUS_END = 'HTTP/1.1 100'.length;
const LINE_FEED = 10;
const DIGIT_ONE = 49;

/** By socket, what has come of the head that is awaited. There is no entry once the final reply has begun. */
const heads = new WeakMap<Socket, string>();

// One request at a time goes over a connection, so the next bytes to come begin its reply.
subscribe('undici:client:sendHeaders', (message) => heads.set((message as { socket: Socket }).socket, ''));

function renumber(socket: Socket, chunk: Buffer): void {
  let head = heads.get(socket);
  if (head === undefined) return;
  if (head === '' && chunk.length >= STATUS_END && chunk[STATUS_END - 3] !== DIGIT_ONE)
    return void heads.delete(socket);
  for (const [index, byte] of chunk.entries()) {
    head += String.fromCharCode(byte);
    if (head.length === STATUS_END) {
      if (!/ 1(?!01)\d\d$/.test(head)) return void heads.delete(socket);
      if (head.endsWith('100')) chunk.write('2', index);
    } else if (byte === LINE_FEED && /\n\r?\n/.test(head.slice(-3))) head = '';
  }
  heads.set(socket, head);
}

/**
 * Some servers send `100 Continue` unasked, which RFC 9110 has a client accept. undici hangs up on it, but skips a 102,
 * so the one is made the other as it comes in. Bodies and tunnels are never looked at.
 */
export function tolerateContinue(socket: Socket): Socket {
  const push = socket.push.bind(socket);
  socket.push = (chunk: Buffer | null, encoding?: BufferEncoding): boolean => {
    if (chunk) renumber(socket, chunk);
    return push(chunk, encoding);
  };
  return socket;
}
