import { limitKeyOf } from '../../config/emails.ts';
import type { Core } from '../../core/core.ts';
import type { Refused } from '../../core/principal.ts';
import { MINUTE } from '../../core/time.ts';
import type { Db } from '../../db/query.ts';
import type { Method } from '../../db/tables.ts';
import { addToCounter, type Counter, networkOf, readCounter } from './counters.ts';

const WINDOW = 15 * MINUTE;
const PER_ACCOUNT_AND_NETWORK = 10;
const PER_NETWORK = 100;
/** Once an account has this many failures from everywhere, each network gets only a few tries. Its owner still has some. */
const UNDER_ATTACK = 30;
const PER_NETWORK_UNDER_ATTACK = 2;

export type RateLimited = Refused<'rate_limited'> & { retryAfter: number };
export type GuessOutcome<T> = { ok: true; value: T } | Refused<'wrong'> | RateLimited;

export interface Guess {
  /** The address as typed and normalised, whether or not it has an account. */
  account: string;
  ip: string;
  method: Method;
}

function countersFor({ account, ip }: Guess): Record<'pair' | 'network' | 'account', Counter> {
  const network = networkOf(ip);
  return {
    pair: { name: 'guess', window: WINDOW, key: `${network} ${limitKeyOf(account)}` },
    network: { name: 'guess-network', window: WINDOW, key: network },
    account: { name: 'guess-account', window: WINDOW, key: limitKeyOf(account) },
  };
}

async function secondsToWait(db: Db, now: number, guess: Guess): Promise<number> {
  const counters = countersFor(guess);
  const pair = await readCounter(db, now, counters.pair);
  const network = await readCounter(db, now, counters.network);
  const underAttack = (await readCounter(db, now, counters.account)).count >= UNDER_ATTACK;
  return Math.max(
    pair.count >= (underAttack ? PER_NETWORK_UNDER_ATTACK : PER_ACCOUNT_AND_NETWORK) ? pair.retryAfter : 0,
    network.count >= PER_NETWORK ? network.retryAfter : 0,
  );
}

/**
 * Runs `check`, which returns undefined for a wrong guess, within the limits on guessing. A guess is counted before it
 * is checked and given back if right, so parallel guesses gain nothing and a right one clears no earlier failure.
 */
export async function limitGuess<T>(
  core: Core,
  guess: Guess,
  check: () => Promise<T | undefined>,
): Promise<GuessOutcome<T>> {
  const { db, clock } = core;
  const count = async (tx: Db, amount: number): Promise<void> => {
    for (const counter of Object.values(countersFor(guess))) await addToCounter(tx, clock(), counter, amount);
  };
  const limited = (retryAfter: number): RateLimited => {
    core.deferred.refused({ method: guess.method, reason: 'rate_limited', ip: guess.ip });
    return { ok: false, reason: 'rate_limited', retryAfter };
  };

  const knownWait = await secondsToWait(db.read, clock(), guess);
  if (knownWait > 0) return limited(knownWait);

  return core.hasher.inTurn(networkOf(guess.ip), async (): Promise<GuessOutcome<T>> => {
    const wait = await db.write(async (tx) => {
      const seconds = await secondsToWait(tx, clock(), guess);
      if (seconds === 0) await count(tx, 1);
      return seconds;
    });
    if (wait > 0) return limited(wait);
    const value = await check();
    if (value === undefined) return { ok: false, reason: 'wrong' };
    // Failing here would tell a right guess from a wrong one, before the caller could leave a trace of it.
    await db
      .write((tx) => count(tx, -1))
      .catch((err: unknown) => core.warnSparingly('guess', { err }, 'a right guess stays counted'));
    return { ok: true, value };
  });
}
