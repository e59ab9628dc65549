import { SECOND } from '../core/time.ts';
import type { StateRow } from '../db/tables.ts';
import type { Services } from '../http/services.ts';
import type { KeySet } from '../identity/openid/keys.ts';
import { endLostSignIns } from '../identity/openid/live-sign-ins.ts';
import { createBackChannel } from './back-channel.ts';

/** For what no change announces: a grant or an end date that passes, and a logout that is due again. */
const PAUSE_MS = 2 * SECOND;

/** Follows the database, ends the sign-ins of those who have lost an app, and sends the logouts. */
export function startUpkeep(services: Services, keys: () => Promise<KeySet>): { close(): Promise<void> } {
  const { db, clock } = services;
  const backChannel = createBackChannel(services, keys);
  let seen: StateRow | undefined;
  let lastRunAt = 0;
  let running: Promise<void> | undefined;
  let isClosed = false;

  /** Undefined for everyone: at the start, when the apps have changed, or when some news was missed. */
  async function changedSince(before: StateRow | undefined, state: StateRow): Promise<string[] | undefined> {
    if (before?.apps_version !== state.apps_version) return undefined;
    const [from, to] = [before.last_invalidation, state.last_invalidation];
    const ids =
      from === to
        ? []
        : await db
            .read('invalidations')
            .whereBetween('id', [from + 1, to])
            .pluck('user_id');
    return ids.length === to - from ? ids : undefined;
  }

  async function whoMayHaveLost(state: StateRow): Promise<string[]> {
    const signedIn = () => db.read('app_sign_ins').groupBy('user_id');
    const changed = await changedSince(seen, state);
    if (!changed) return signedIn().pluck('user_id');
    const ended = db.read('users').where('active_until', '<=', clock()).select('id');
    const lapsed = db.read('grants').where('expires_at', '<=', clock()).select('user_id');
    return [...changed, ...(await signedIn().whereIn('user_id', ended).orWhereIn('user_id', lapsed).pluck('user_id'))];
  }

  async function run(state: StateRow): Promise<void> {
    await backChannel.send();
    for (const userId of new Set(await whoMayHaveLost(state))) if (!isClosed) await endLostSignIns(services, userId);
    seen = state;
  }

  // The cache waits for its followers, so this one only starts the work.
  services.cache.follow(async (state) => {
    const hasNews = state.last_invalidation !== seen?.last_invalidation || state.apps_version !== seen.apps_version;
    if (isClosed || running || (!hasNews && Math.abs(clock() - lastRunAt) < PAUSE_MS)) return;
    lastRunAt = clock();
    running = run(state)
      .catch((err: unknown) => services.warnSparingly('upkeep', { err }, 'cannot check who has lost an app'))
      .finally(() => {
        running = undefined;
      });
  });

  return {
    async close() {
      isClosed = true;
      await running;
      await backChannel.close();
    },
  };
}
