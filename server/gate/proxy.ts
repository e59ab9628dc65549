import type { ServerResponse } from 'node:http';
import { isIP } from 'node:net';
import { type Dispatcher, Pool } from 'undici';
import type { AppRequest } from './credentials.ts';
import { type GateParts, guard } from './guard.ts';
import { watchOpenStreams } from './open-streams.ts';
import type { Pass } from './passes.ts';
import { headersForUpstream } from './proxy-headers.ts';
import { Relay } from './relay.ts';
import { hasBody } from './web-sockets.ts';

const HANDSHAKE_TIMEOUT_MS = 30_000;

export interface AppProxy {
  request(request: AppRequest, res: ServerResponse): void;
  webSocket(request: AppRequest, res: ServerResponse): void;
  endWebSockets(): void;
  close(): Promise<void>;
}

function connectTo(upstream: string): { pool: Pool; servername: string } {
  const { hostname } = new URL(upstream);
  return {
    // No deadline on a reply: long polls and event streams end when the visitor leaves.
    pool: new Pool(upstream, { headersTimeout: 0, bodyTimeout: 0, connectTimeout: 5000, maxHeaderSize: 64 * 1024 }),
    // The certificate is the upstream's, whatever Host is passed on.
    servername: isIP(hostname.replace(/^\[|\]$/g, '')) ? '' : hostname,
  };
}

export function createProxy(parts: GateParts): AppProxy {
  const { services, apps, judge } = parts;
  const upstreams = new Map(apps.all.flatMap((app) => (app.upstream ? [[app, connectTo(app.upstream)] as const] : [])));
  const streams = watchOpenStreams(judge);

  function forward(pass: Pass, res: ServerResponse, request: AppRequest, webSocket = false): void {
    const { app, method, uri, req } = request;
    const upstream = upstreams.get(app);
    if (!upstream || res.destroyed || req.socket.destroyed) return void res.destroy();

    const relay = new Relay(services, request, res, pass.principal?.user.id);
    streams.all.add(relay);
    res.on('close', () => {
      streams.all.delete(relay);
      relay.cancel();
    });
    const options: Dispatcher.DispatchOptions & { servername: string } = {
      method,
      path: uri,
      headers: headersForUpstream(request, pass, services.clientOf(req).address),
      body: hasBody(req) ? req : null,
      servername: upstream.servername,
      upgrade: webSocket ? 'websocket' : null,
      headersTimeout: webSocket ? HANDSHAKE_TIMEOUT_MS : 0,
    };
    upstream.pool.dispatch(options, relay);
  }

  return {
    request: (request, res) => guard(parts, request, res, forward),
    webSocket: (request, res) => guard(parts, request, res, (pass) => forward(pass, res, request, true)),
    endWebSockets() {
      for (const stream of streams.all) if (stream.isWebSocket) stream.end();
    },
    async close() {
      streams.close();
      await Promise.all([...upstreams.values()].map(({ pool }) => pool.destroy()));
    },
  };
}
