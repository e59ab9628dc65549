import type { Knex } from 'knex';
import { DAY } from '../../core/time.ts';
import type { Method } from '../../db/tables.ts';

export interface DailySignIns {
  /** Days since 1970, in UTC. */
  day: number;
  method: Method;
  count: number;
}

export interface RefusalTotal {
  method: Method;
  reason: string;
  count: number;
}

/** Reads the index on action, time and method, and never the entries themselves. */
export function signInsByDay(db: Knex, since: number): Promise<DailySignIns[]> {
  return db('audit')
    .select(db.raw(`at / ${DAY} as day`), 'method', db.raw('count(*) as count'))
    .where({ action: 'sign_in' })
    .where('at', '>=', since)
    .groupByRaw('1, 2');
}

export async function latestSignIn(
  db: Knex,
  since = 0,
  match: { method?: Method } = {},
): Promise<{ at: number; method: Method } | undefined> {
  const signIns = db('audit').where({ action: 'sign_in', ...match });
  return signIns.where('at', '>=', since).orderBy('at', 'desc').first('at', 'method');
}

/** The most frequent first. */
export async function refusalsByReason(db: Knex, since: number): Promise<RefusalTotal[]> {
  const rows: { detail: string; total: number }[] = await db('audit')
    .select('detail', db.raw('sum(count) as total'))
    .where({ action: 'sign_in.refused' })
    .where('at', '>=', since)
    .groupBy('detail')
    .orderBy('total', 'desc');
  return rows.map(({ detail, total }) => {
    const { method, reason } = JSON.parse(detail);
    return { method, reason, count: total };
  });
}
