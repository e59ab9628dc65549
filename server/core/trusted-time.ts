import type { Db } from '../db/query.ts';
import type { Core } from './core.ts';
import { readState } from './state.ts';
import { DAY, isoTime, MINUTE } from './time.ts';

/** A restart, or replicas whose clocks differ a little. */
const SMALL_JUMP = 5 * MINUTE;
/** A server that was switched off looks just like a clock that is ahead. Nobody leaves the second alone for this long. */
const BELIEVE_AFTER = 7 * DAY;

export interface TrustedTime {
  /** Never later than the clock. */
  now: number;
  /** Whether the clock has ever been set back, so that some rows may be younger than their dates. */
  hasSteppedBack: boolean;
}

/** For a database that has no trusted time yet. */
async function lastKnownTime(tx: Db): Promise<number | undefined> {
  return (await tx('audit').orderBy('id', 'desc').first('at'))?.at;
}

/**
 * The time by which rows may be deleted. After the clock jumps ahead, it moves on only as fast as time really passes,
 * as `uptime` tells. Each process's estimate is a lower bound, so replicas can take the highest.
 */
export function createTrustedTime(
  { db, clock, log }: Core,
  uptime = (): number => performance.now(),
): () => Promise<TrustedTime> {
  let last: { time: number; uptime: number } | undefined;
  let hasWarned = false;

  return () =>
    db.write(async (tx) => {
      const [now, readAt] = [clock(), uptime()];
      const state = await readState(tx);
      const stored: number = state.trusted_time ?? (await lastKnownTime(tx)) ?? now;
      const estimate = Math.floor(Math.max(stored, last ? last.time + readAt - last.uptime : stored));
      const doubtedSince: number = Math.min(state.clock_doubted_since ?? estimate, estimate);
      const inDoubt = now - estimate > SMALL_JUMP && estimate - doubtedSince < BELIEVE_AFTER;
      const time = inDoubt ? estimate : now;
      const steppedBackAt: number | null = estimate - now > SMALL_JUMP ? estimate : state.clock_stepped_back_at;
      await tx('state').update({
        trusted_time: time,
        clock_doubted_since: inDoubt ? doubtedSince : null,
        clock_stepped_back_at: steppedBackAt,
      });

      if (now - time > DAY && !hasWarned) {
        hasWarned = true;
        log.warn(
          { clock: isoTime(now), lastRunning: isoTime(time) },
          'the clock has jumped ahead, or the server was off',
        );
      }
      last = { time, uptime: readAt };
      return { now: time, hasSteppedBack: steppedBackAt !== null };
    });
}
