import type { AppSettings } from '../../config/settings.ts';
import { type Change, commit } from '../../core/commit.ts';
import type { Actor, Refused } from '../../core/principal.ts';
import type { Db } from '../../db/query.ts';
import type { CoreWithApps } from '../apps/registry.ts';
import { endSignIns, unendedSignIns } from '../openid/sign-ins.ts';
import { clientName } from './clients.ts';
import { resourceOf } from './resources.ts';

/** One approval of an MCP client: a sign-in at an app whose client is not the app itself. */
export interface Connection {
  id: string;
  /** What the client calls itself. */
  name: string;
  /** The app's title. */
  app: string;
  created_at: number;
  last_used_at: number;
}

const connections = (db: Db) => db('app_sign_ins').whereRaw('client_id <> app');

async function nameOf(db: Db, id: string): Promise<string> {
  return clientName((await db('mcp_clients').where({ id }).first('name'))?.name);
}

/** Those whose tokens still work, last used first. */
export async function connectionsOf(core: CoreWithApps, userId: string): Promise<Connection[]> {
  const { db, apps } = core;
  const live = () =>
    unendedSignIns(db.read, core.clock())
      .whereRaw('client_id <> app')
      .where({ user_id: userId })
      .whereNotNull('redeemed_at');
  if (!(await live().first('id'))) return [];
  await core.deferred.flush();
  const clients = await db.read('mcp_clients').whereIn('id', live().select('client_id'));
  const names = new Map(clients.map(({ id, name }) => [id, name]));
  return (await live().orderBy('last_used_at', 'desc')).map(({ id, client_id, app, created_at, last_used_at }) => ({
    id,
    name: clientName(names.get(client_id)),
    app: apps.current.byName(app)?.title ?? app,
    created_at,
    last_used_at,
  }));
}

export function disconnect(
  core: CoreWithApps,
  actor: Actor,
  user: { id: string; email: string },
  id: string,
): Promise<{ ok: true } | Refused<'not_found'>> {
  return commit(core, actor, async (change) => {
    const row = await connections(change.tx).where({ id, user_id: user.id }).first();
    if (!row) return { ok: false, reason: 'not_found' };
    await endSignIns(change, [row]);
    const detail = { app: row.app, client: await nameOf(change.tx, row.client_id), client_id: row.client_id };
    await change.audit('client.disconnected', user.email, detail);
    return { ok: true };
  });
}

/** An approval was for one address, and must not come back to life if that address does. */
export async function endConnectionsIfMoved(
  change: Change,
  before: AppSettings | undefined,
  after: AppSettings | undefined,
): Promise<void> {
  if (before?.mcp && resourceOf(before) !== resourceOf(after))
    await endSignIns(change, await connections(change.tx).where({ app: before.name }));
}
