import { untyped } from '../db/query.ts';
import type { Tables } from '../db/tables.ts';
import type { Core } from './core.ts';
import { DAY, MINUTE } from './time.ts';
import { createTrustedTime, type TrustedTime } from './trusted-time.ts';

const BATCH = 500;
/** A replica whose clock is behind may still hold a row to be live. */
const GRACE = 10 * MINUTE;
/** An expired token stays listed for a while, so that its owner can see why a script stopped. */
const TOKEN_GRACE = 30 * DAY;

const EXPIRING = [
  'sessions',
  'assertions',
  'attempts',
  'links',
  'invalidations',
  'rate_limits',
  'grants',
  'oauth_tokens',
  'app_sign_ins',
  'mcp_clients',
  'openid_keys',
  'openid_failures',
  'pending_logouts',
] as const;

type Cutoff = [table: keyof Tables, column: 'expires_at' | 'at', before: number];

/** Clears expired rows in small batches, so that sign-ins get the write lock in between. */
export async function sweep(
  { db, clock, settings }: Core,
  { now, hasSteppedBack }: TrustedTime = { now: clock(), hasSteppedBack: false },
  stopped: () => boolean = () => false,
): Promise<void> {
  const retainedSince = now - settings.auditRetentionDays * DAY;
  // An entry is no older than those written before it, whatever date a clock that was behind gave it.
  const firstRetained =
    hasSteppedBack &&
    (await db.read('audit').whereRaw('at + 0 between ? and ?', [retainedSince, now]).orderBy('id').first('id'));
  const cutoffs: Cutoff[] = [
    ...EXPIRING.map((table): Cutoff => [table, 'expires_at', now - GRACE]),
    ['tokens', 'expires_at', now - TOKEN_GRACE],
    ['audit', 'at', retainedSince],
  ];
  for (const [table, column, before] of cutoffs) {
    while (!stopped()) {
      const due = untyped(db.read)(table).where(column, '<', before);
      if (table === 'audit' && firstRetained) due.where('id', '<', firstRetained.id);
      const ids = await due.limit(BATCH).pluck('id');
      if (ids.length === 0) break;
      await db.write(async (tx) => untyped(tx)(table).whereIn('id', ids).where(column, '<', before).delete());
    }
  }
}

export function startSweeper(core: Core): { close(): Promise<void> } {
  const trustedTime = createTrustedTime(core);
  let closed = false;
  let running: Promise<void> | undefined;
  const run = (): void => {
    running ??= trustedTime()
      .then((time) => sweep(core, time, () => closed))
      .catch((err: unknown) => core.warnSparingly('sweep', { err }, 'cannot clear expired rows'))
      .finally(() => {
        running = undefined;
      });
  };
  const timer = setInterval(run, MINUTE).unref();
  run();
  return {
    async close() {
      closed = true;
      clearInterval(timer);
      await running;
    },
  };
}
