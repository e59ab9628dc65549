import type Koa from 'koa';
import { loadSettings } from './config/load.ts';
import type { Environment, Role } from './config/settings.ts';
import type { User } from './core/user.ts';
import { openInstance } from './gatehouse.ts';
import { hostGuard } from './http/guards/guards.ts';
import { hostMiddleware } from './mount.ts';

export { SettingsError } from './config/settings.ts';
export type { Role, User };

declare module 'koa' {
  interface DefaultState {
    /** Set by `requireUser` and `requireRole`, and only behind them. */
    user: User;
  }
}

export interface GatehouseOptions {
  /** The settings, under the names of the environment variables. `process.env` by default; no `.env` is read. */
  env?: Environment;
  /** Milliseconds since 1970. For tests that move time. */
  clock?: () => number;
  /** Receives the log's JSON lines in place of standard error. */
  logStream?: { write(line: string): void };
}

export interface Gatehouse {
  /** Adds the Cloudflare exchange, then the sign-in, account and admin routes. Call it before adding your own routes. */
  mount<State, Context>(app: Koa<State, Context>): void;
  /** Admits everyone who is signed in, and sets `ctx.state.user`. */
  requireUser(): Koa.Middleware;
  /** Admits this role and those above it, and sets `ctx.state.user`. */
  requireRole(role: Role): Koa.Middleware;
  /** The link that makes the first admin. Undefined once there is one. */
  setupLink(): Promise<string | undefined>;
  close(): Promise<void>;
}

export async function createGatehouse({
  env = process.env,
  clock,
  logStream,
}: GatehouseOptions = {}): Promise<Gatehouse> {
  const instance = await openInstance(loadSettings(env), { clock, logStream });
  // Printed and not logged: logs travel further than a secret should.
  const setupLink = await instance.setupLink();
  if (setupLink && !logStream) process.stdout.write(`Gatehouse has no admin yet. Create one at ${setupLink}\n`);
  return {
    mount: (app) => void app.use(hostMiddleware(instance)),
    requireUser: () => hostGuard(instance.services, 'viewer'),
    requireRole: (role) => hostGuard(instance.services, role),
    setupLink: instance.setupLink,
    close: instance.close,
  };
}
