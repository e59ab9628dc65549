import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { isUnavailable } from '../db/failures.ts';
import type { Db } from '../db/query.ts';
import type { Method } from '../db/tables.ts';
import type { Runtime } from './runtime.ts';
import { sha256 } from './secrets.ts';
import { HOUR, SECOND } from './time.ts';

/** Past this many different refusals in an hour, the rest are counted by reason alone. */
const DISTINCT_REFUSALS_PER_HOUR = 200;
/** Behind a held lock a page is shown without the last second's entries, and does not sit out two timeouts. */
const PAGE_WAIT_MS = 3500;
const MAX_OPENINGS = 20_000;
/** So that a morning's rush does not hold the write lock for long. */
const OPENINGS_PER_WRITE = 200;
const MAX_LAST_USES = 10_000;
const IDS_PER_QUERY = 500;

export interface Refusal {
  action?: 'sign_in.refused' | 'access.denied';
  method: Method;
  reason: string;
  /** Only an address that has an account or that a provider vouched for: people type passwords in the wrong field. */
  target?: string;
  ip?: string;
  app?: string;
}

/** Someone was let in to an app. */
export interface Opening {
  credentialId: string;
  app: string;
  email: string;
  method: Method;
  ip: string;
}

/** Writes that no reply waits for, gathered so that a flood of requests is not a flood of transactions. */
export interface DeferredWrites {
  refused(refusal: Refusal): void;
  /** Recorded once for each session or token and app, however many processes report it. */
  opened(opening: Opening): void;
  seen(table: 'sessions' | 'tokens', id: string): void;
  /** When this process last saw a session in use, written yet or not. */
  lastSeen(sessionId: string): number | undefined;
  /** Of those with one key, only the latest is written. Keys come from a bounded set. */
  latest(key: string, write: (tx: Db) => Promise<void>): void;
  /** Call before showing the audit log or a last use. Never throws: what cannot be written is kept. */
  flush(): Promise<void>;
  close(): Promise<void>;
}

interface Tally {
  refusal: Refusal;
  at: number;
  count: number;
}

async function writeRefusal(tx: Db, foldKey: string, { refusal, at, count }: Tally): Promise<void> {
  if (await tx('audit').where({ fold_key: foldKey }).increment('count', count)) return;
  const { action = 'sign_in.refused', method, reason, target = null, ip = null, app } = refusal;
  const detail = JSON.stringify({ method, reason, app });
  await tx('audit').insert({ at, action, target, address: ip, method, app, detail, count, fold_key: foldKey });
}

async function writeOpening(
  tx: Db,
  foldKey: string,
  { at, app, email, method, ip }: Opening & { at: number },
): Promise<void> {
  if (await tx('audit').where({ fold_key: foldKey }).first('id')) return;
  const detail = JSON.stringify({ method, app });
  const who = { actor: email, target: email, address: ip };
  await tx('audit').insert({ ...who, at, action: 'app.opened', method, app, detail, fold_key: foldKey });
}

/** Dated by the use and not by the write, which may be much later. Uses within one second share a query. */
async function writeUses(tx: Db, table: 'sessions' | 'tokens', uses: [id: string, at: number][]): Promise<void> {
  const seconds = new Map<number, { ids: string[]; at: number }>();
  for (const [id, at] of uses) {
    const group = seconds.get(Math.floor(at / SECOND)) ?? { ids: [], at };
    group.ids.push(id);
    group.at = Math.max(group.at, at);
    seconds.set(Math.floor(at / SECOND), group);
  }
  for (const { ids, at } of seconds.values()) {
    for (let start = 0; start < ids.length; start += IDS_PER_QUERY) {
      await tx(table)
        .whereIn('id', ids.slice(start, start + IDS_PER_QUERY))
        .update({ last_seen_at: at });
    }
  }
}

export function createDeferredWrites(parts: Runtime): DeferredWrites {
  const { db, clock, meter, warnSparingly } = parts;
  const tallies = new Map<string, Tally>();
  const seen = { sessions: new Map<string, number>(), tokens: new Map<string, number>() };
  const lastSeen = new LRUCache<string, number>({ maxSize: MAX_LAST_USES, sizeCalculation: () => 1 });
  const openings = new Map<string, Opening & { at: number }>();
  const reportedOpenings = new LRUCache<string, true>({ maxSize: MAX_OPENINGS, sizeCalculation: () => 1 });
  const latest = new Map<string, (tx: Db) => Promise<void>>();
  let hour = { start: 0, keys: new Set<string>() };
  let flushing = Promise.resolve();

  function refused(given: Refusal): void {
    if (given.action !== 'access.denied') meter?.signIn(given.method, 'refused');
    const at = clock();
    if (Math.abs(at - hour.start) >= HOUR) hour = { start: at, keys: new Set() };
    const keyOf = ({ action, method, reason, target, ip, app }: Refusal): string =>
      sha256(JSON.stringify([hour.start, action, method, reason, target, ip, app]));

    const full = hour.keys.size >= DISTINCT_REFUSALS_PER_HOUR && !hour.keys.has(keyOf(given));
    const refusal = full ? { action: given.action, method: given.method, reason: given.reason } : given;
    const key = keyOf(refusal);
    hour.keys.add(key);
    const tally = tallies.get(key) ?? { refusal, at, count: 0 };
    tally.count++;
    tallies.set(key, tally);
  }

  /** One that the database will never take, such as text outside its encoding, must not hold up the rest. */
  async function storeRefusal(tx: Db, key: string, tally: Tally): Promise<void> {
    const { action, method, reason } = tally.refusal;
    for (const refusal of [tally.refusal, { action, method, reason }]) {
      try {
        return await tx.transaction((savepoint) => writeRefusal(savepoint, key, { ...tally, refusal }));
      } catch (err) {
        if (isUnavailable(err)) throw err;
        warnSparingly('refusal', { err, method, reason }, 'a refusal could not be recorded in full');
      }
    }
  }

  async function write(): Promise<void> {
    const refusals = [...tallies].map(([key, tally]) => [key, { ...tally }] as const);
    const uses = (['sessions', 'tokens'] as const).map((table) => ({
      table,
      ids: seen[table],
      taken: [...seen[table]],
    }));
    const opened = [...openings].slice(0, OPENINGS_PER_WRITE);
    const others = [...latest];
    if (refusals.length + opened.length + others.length === 0 && uses.every(({ taken }) => taken.length === 0)) return;

    await db.write(async (tx) => {
      for (const [key, tally] of refusals) await storeRefusal(tx, key, tally);
      for (const [key, opening] of opened) await writeOpening(tx, key, opening);
      for (const [, writeOther] of others) await writeOther(tx);
      for (const { table, taken } of uses) await writeUses(tx, table, taken);
    });
    for (const [key] of opened) openings.delete(key);
    for (const { ids, taken } of uses) for (const [id, at] of taken) if (ids.get(id) === at) ids.delete(id);
    for (const [key, written] of others) if (latest.get(key) === written) latest.delete(key);
    for (const [key, written] of refusals) {
      const tally = tallies.get(key);
      if (tally && tally.count > written.count) tally.count -= written.count;
      else tallies.delete(key);
    }
  }

  // At most one write runs and one waits, however long the database takes.
  let waiting = false;
  function flush(): Promise<void> {
    if (!waiting) {
      waiting = true;
      flushing = flushing.then(() => {
        waiting = false;
        return write().catch((err: unknown) =>
          warnSparingly('backlog', { err }, 'cannot record refusals and last uses yet'),
        );
      });
    }
    return flushing;
  }

  const timer = setInterval(flush, SECOND).unref();
  return {
    refused,
    opened(opening) {
      const key = sha256(`${opening.credentialId} ${opening.app}`);
      if (reportedOpenings.get(key) || openings.size >= MAX_OPENINGS) return;
      reportedOpenings.set(key, true);
      openings.set(key, { ...opening, at: clock() });
    },
    seen(table, id) {
      seen[table].set(id, clock());
      if (table === 'sessions') lastSeen.set(id, clock());
    },
    lastSeen: (sessionId) => lastSeen.get(sessionId),
    latest: (key, writeOther) => void latest.set(key, writeOther),
    flush: () => Promise.race([flush(), sleep(PAGE_WAIT_MS, undefined, { ref: false })]),
    close() {
      clearInterval(timer);
      return flush();
    },
  };
}
