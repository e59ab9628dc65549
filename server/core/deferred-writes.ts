import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { isUnavailable } from '../db/failures.ts';
import { insertMany } from '../db/insert-many.ts';
import type { Db, NewRow } from '../db/query.ts';
import type { AuditRow, Method } from '../db/tables.ts';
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

/** With the key by which its repeats become one audit entry. */
type Folded<Entry> = readonly [foldKey: string, entry: Entry];

async function storedKeys(tx: Db, entries: Folded<unknown>[]): Promise<Set<string | null>> {
  const keys = entries.map(([foldKey]) => foldKey);
  return new Set(keys.length > 0 ? await tx('audit').whereIn('fold_key', keys).pluck('fold_key') : []);
}

async function writeRefusals(tx: Db, refusals: Folded<Tally>[]): Promise<void> {
  const stored = await storedKeys(tx, refusals);
  const rows: NewRow<AuditRow>[] = [];
  for (const [fold_key, { refusal, at, count }] of refusals) {
    const { action = 'sign_in.refused', method, reason, target = null, ip = null, app = null } = refusal;
    const detail = JSON.stringify({ method, reason, app: refusal.app });
    if (stored.has(fold_key)) await tx('audit').where({ fold_key }).increment('count', count);
    else rows.push({ at, action, target, address: ip, method, app, detail, count, fold_key });
  }
  await insertMany(tx, 'audit', rows);
}

async function writeOpenings(tx: Db, openings: Folded<Opening & { at: number }>[]): Promise<void> {
  const stored = await storedKeys(tx, openings);
  const rows = openings
    .filter(([foldKey]) => !stored.has(foldKey))
    .map(([fold_key, { at, app, email, method, ip }]) => {
      const who = { actor: email, target: email, address: ip };
      return { ...who, at, action: 'app.opened', method, app, detail: JSON.stringify({ method, app }), fold_key };
    });
  await insertMany(tx, 'audit', rows);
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

  async function wasStored(tx: Db, refusals: Folded<Tally>[]): Promise<boolean> {
    try {
      await tx.transaction((savepoint) => writeRefusals(savepoint, refusals));
      return true;
    } catch (err) {
      if (isUnavailable(err)) throw err;
      warnSparingly('refusal', { err }, 'a refusal could not be recorded in full');
      return false;
    }
  }

  /** One that the database will never take, such as text outside its encoding, must not hold up the rest. */
  async function storeRefusals(tx: Db, refusals: Folded<Tally>[]): Promise<void> {
    if (refusals.length === 0 || (await wasStored(tx, refusals))) return;
    for (const [key, tally] of refusals) {
      const { action, method, reason } = tally.refusal;
      if (!(await wasStored(tx, [[key, tally]])))
        await wasStored(tx, [[key, { ...tally, refusal: { action, method, reason } }]]);
    }
  }

  async function write(): Promise<void> {
    const refusals = [...tallies].slice(0, IDS_PER_QUERY).map(([key, tally]) => [key, { ...tally }] as const);
    const uses = (['sessions', 'tokens'] as const).map((table) => ({
      table,
      ids: seen[table],
      taken: [...seen[table]],
    }));
    const opened = [...openings].slice(0, OPENINGS_PER_WRITE);
    const others = [...latest];
    if (refusals.length + opened.length + others.length === 0 && uses.every(({ taken }) => taken.length === 0)) return;

    await db.write(async (tx) => {
      await storeRefusals(tx, refusals);
      await writeOpenings(tx, opened);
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
