import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Settings, SettingsError } from './config/settings.ts';
import { type Connections, capConnections, refuseConnection } from './connections.ts';
import { hasBody } from './http/request/body.ts';

const MAX_HEADER_BYTES = 64 * 1024;
const LEFTOVER_BODY_MS = 30_000;

const CLIENT_ERRORS: Record<string, [status: number, sentence: string]> = {
  HPE_HEADER_OVERFLOW: [431, 'The request headers are larger than the limit of 64 KiB. Clearing cookies may help.'],
  ERR_HTTP_REQUEST_TIMEOUT: [408, 'The request headers took too long to arrive.'],
};

function refuseUnreadable(error: NodeJS.ErrnoException, socket: Duplex): void {
  const [status, sentence] = CLIENT_ERRORS[error.code ?? ''] ?? [400, 'This is not a readable HTTP request.'];
  // Writing into a reply that has begun would corrupt it.
  const replying = (socket as Socket & { _httpMessage?: { headersSent: boolean } })._httpMessage?.headersSent;
  if (socket.writableEnded) return;
  if (!socket.writable || replying) return void socket.destroy();
  refuseConnection(socket as Socket, `${status} ${STATUS_CODES[status]}`, sentence);
}

/** Node reads on after an early reply, for as long as the sender cares to trickle. */
function limitLeftoverBody(req: IncomingMessage, res: ServerResponse): void {
  if (!hasBody(req)) return;
  const { socket } = req;
  res.once('finish', () => {
    if (req.complete) return;
    setTimeout(() => req.complete || socket.destroy(), LEFTOVER_BODY_MS).unref();
  });
}

function explainListenError({ code }: NodeJS.ErrnoException, host: string, port: number): SettingsError {
  if (code === 'EADDRINUSE')
    return new SettingsError(`PORT: ${port} is already in use on ${host}. Stop what is using it, or set another PORT.`);
  if (code === 'EACCES')
    return new SettingsError(`PORT: this user may not listen on ${port}. Set PORT to 1024 or above.`);
  return new SettingsError(
    `HOST: cannot listen on ${host} (${code}). Set HOST to an address of this machine, such as 127.0.0.1.`,
  );
}

export interface Listener {
  server: Server;
  connections: Connections;
}

export async function listen({ host, port, maxConnections }: Settings): Promise<Listener> {
  const server = createServer({
    // An assertion, its cookie and a few apps' cookies can pass Node's default.
    maxHeaderSize: MAX_HEADER_BYTES,
    headersTimeout: 20_000,
    connectionsCheckingInterval: 5000,
    // A proxied upload may take hours. Gatehouse's own routes set their own deadline.
    requestTimeout: 0,
    // Longer than cloudflared and Caddy keep an idle connection, so that they are the ones to close it.
    keepAliveTimeout: 125_000,
  });
  // The size limit bounds them. Under a count, the headers past it would go unchecked.
  server.maxHeadersCount = 0;
  server.on('clientError', refuseUnreadable).on('request', limitLeftoverBody);
  const connections = capConnections(server, maxConnections);
  await once(server.listen({ port, host, backlog: 2048 }), 'listening').catch((error: NodeJS.ErrnoException) => {
    throw explainListenError(error, host, port);
  });
  // A connection that cannot be accepted, for want of memory or descriptors, must not end the others.
  return { server: server.on('error', () => undefined), connections };
}
