import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { withPort } from './config/env/network.ts';
import { loadSettings } from './config/load.ts';
import type { Environment, Settings } from './config/settings.ts';
import type { CoreOptions } from './core/core.ts';
import { sendFailure } from './gate/check/guard.ts';
import { createGate, type Gate } from './gate/gate.ts';
import { type Instance, openInstance } from './gatehouse.ts';
import { invalidInput } from './http/errors/problem.ts';
import { recordStart } from './identity/apps/reload.ts';
import { type Listener, listen } from './listen.ts';
import { healthRoutes } from './operations/health.ts';
import { createMetrics } from './operations/metrics.ts';

const DRAIN_MS = 6000;
/** Time for the request of a connection that was only just made to arrive. */
const SILENT_MS = 500;
/** Koa looks for a host name in any other target, a backslash counting as a slash, and throws where none can answer. */
const PATH_TARGET = /^\/(?![/\\].*@)/;

export interface RunningServer {
  instance: Instance;
  port: number;
  /** Lets the requests in flight finish, for a few seconds at most. */
  close(): Promise<void>;
}

/** No other process can take over until this ends, so it waits only for what will end by itself. */
async function drain({ server, connections }: Listener, gate: Gate): Promise<void> {
  const closed = new Promise((resolve) => server.close(resolve));
  // Again and again: a request that was in flight may yet leave an idle connection, or become a stream.
  const idle = setInterval(() => {
    server.closeIdleConnections();
    gate.endEndlessStreams();
  }, 50);
  const silent = setTimeout(connections.closeSilent, SILENT_MS);
  const deadline = setTimeout(() => server.closeAllConnections(), DRAIN_MS);
  await closed;
  clearInterval(idle);
  clearTimeout(silent);
  clearTimeout(deadline);
}

async function attach(listener: Listener, loaded: Settings, options: CoreOptions): Promise<RunningServer> {
  const { server } = listener;
  const { port } = server.address() as AddressInfo;
  const settings = withPort(loaded, port);
  const metrics = settings.metricsToken ? await createMetrics(settings.metricsToken) : undefined;
  const instance = await openInstance(settings, { ...options, meter: metrics?.meter }, { isServer: true });
  const { router, services, app } = instance;

  router.get('/', (ctx) => ctx.redirect('/dashboard'));
  healthRoutes(router, services);
  metrics?.routes(router, services);
  await recordStart(services);
  const gate = await createGate(services, instance.access, router, server);
  const koa = app.callback();
  server.on('request', (req, res) => {
    if (gate.handle(req, res)) return;
    if (PATH_TARGET.test(req.url ?? '')) void koa(req, res);
    else sendFailure(services, res, invalidInput('The request target must be a path.'));
  });
  server.on('error', (err) => services.warnSparingly('accept', { err }, 'cannot accept a connection'));
  server.on('full', () =>
    services.warnSparingly(
      'full',
      { limit: settings.maxConnections },
      'refused a connection: MAX_CONNECTIONS are open',
    ),
  );

  async function close(): Promise<void> {
    await drain(listener, gate);
    await gate.close();
    await instance.close();
  }
  let closed: Promise<void> | undefined;
  return { instance, port, close: () => (closed ??= close()) };
}

/** Takes the port first, so that a second server started by mistake touches nothing. */
export async function serve(env: Environment, options: CoreOptions = {}): Promise<RunningServer> {
  const settings = loadSettings(env);
  const listener = await listen(settings);
  const { server } = listener;
  const early: [IncomingMessage, ServerResponse][] = [];
  const hold = (req: IncomingMessage, res: ServerResponse): void => void early.push([req, res]);
  server.on('request', hold);
  try {
    const running = await attach(listener, settings, options);
    server.off('request', hold);
    for (const [req, res] of early.splice(0)) server.emit('request', req, res);
    return running;
  } catch (error) {
    server.close().closeAllConnections();
    throw error;
  }
}
