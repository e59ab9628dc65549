import { createRequire } from 'node:module';
import ipaddr from 'ipaddr.js';
import type { Knex } from 'knex';
import type { RateLimiterRes, RateLimiterStoreAbstract } from 'rate-limiter-flexible';
import { sha256 } from '../../core/secrets.ts';
import { MINUTE, SECOND } from '../../core/time.ts';

// The package's index loads a driver for every store it knows, and leaves this base class out.
const require = createRequire(import.meta.url);
const Store: typeof RateLimiterStoreAbstract = require('rate-limiter-flexible/lib/RateLimiterStoreAbstract.js');
const Result: typeof RateLimiterRes = require('rate-limiter-flexible/lib/RateLimiterRes.js');

interface Count {
  points: number;
  expires_at: number;
}

/** The library's own Knex store reads the system clock and cannot join a transaction. */
class TransactionStore extends Store {
  readonly #db: Knex;
  readonly #now: number;

  constructor(db: Knex, now: number, { name, window }: Counter) {
    super({ storeClient: db, keyPrefix: name, points: 0, duration: window / SECOND });
    this.#db = db;
    this.#now = now;
  }

  async _get(id: string): Promise<Count | null> {
    // A window that was opened while the clock was ahead must not lock anyone out until that date.
    const latestEnd = this.#now + this.duration * SECOND + MINUTE;
    return (
      (await this.#db('rate_limits')
        .where({ id })
        .whereBetween('expires_at', [this.#now + 1, latestEnd])
        .first()) ?? null
    );
  }

  async _upsert(id: string, points: number, window: number): Promise<Count> {
    const current = (await this._get(id)) ?? { points: 0, expires_at: this.#now + window };
    const count = { points: Math.max(0, current.points + points), expires_at: current.expires_at };
    // An emptied count must not leave its window running: the next failure starts a full one.
    if (count.points === 0) await this.#db('rate_limits').where({ id }).delete();
    else
      await this.#db('rate_limits')
        .insert({ id, ...count })
        .onConflict('id')
        .merge();
    return count;
  }

  _getRateLimiterRes(_id: string, _points: number, count: Count): RateLimiterRes {
    return new Result(0, count.expires_at - this.#now, count.points);
  }
}

/** Events counted in a fixed window, in the database, so that replicas and restarts share the count. */
export interface Counter {
  name: string;
  window: number;
  /** Stored hashed: it may be anything that someone typed. */
  key: string;
}

export async function readCounter(
  db: Knex,
  now: number,
  counter: Counter,
): Promise<{ count: number; retryAfter: number }> {
  const result = await new TransactionStore(db, now, counter).get(sha256(counter.key));
  return { count: result?.consumedPoints ?? 0, retryAfter: Math.ceil((result?.msBeforeNext ?? 0) / SECOND) };
}

/** A negative amount gives back what was counted. */
export async function addToCounter(tx: Knex.Transaction, now: number, counter: Counter, amount = 1): Promise<void> {
  await new TransactionStore(tx, now, counter).penalty(sha256(counter.key), amount);
}

/** What a limit counts by. One IPv6 subscriber holds a whole /64. */
export function networkOf(ip: string): string {
  if (!ipaddr.isValid(ip)) return ip;
  const parsed = ipaddr.process(ip);
  if (!(parsed instanceof ipaddr.IPv6)) return parsed.toString();
  return `${new ipaddr.IPv6([...parsed.parts.slice(0, 4), 0, 0, 0, 0]).toString()}/64`;
}
