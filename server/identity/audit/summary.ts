import { DAY } from '../../core/time.ts';
import type { Db } from '../../db/query.ts';
import type { AuditRow, Method } from '../../db/tables.ts';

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
export function signInsByDay(db: Db, since: number): Promise<DailySignIns[]> {
  return db('audit')
    .select<DailySignIns>(db.raw(`at / ${DAY} as day, method, count(*) as count`))
    .where({ action: 'sign_in' })
    .where('at', '>=', since)
    .groupByRaw('1, 2');
}

export async function latestSignIn(
  db: Db,
  since = 0,
  match: { method?: Method } = {},
): Promise<Pick<AuditRow, 'at' | 'method'> | undefined> {
  const signIns = db('audit').where({ action: 'sign_in', ...match });
  return signIns.where('at', '>=', since).orderBy('at', 'desc').first('at', 'method');
}

/** The most frequent first. */
export async function refusalsByReason(db: Db, since: number): Promise<RefusalTotal[]> {
  const rows = await db('audit')
    .select<{ detail: string; total: number }>(db.raw('detail, sum(count) as total'))
    .where({ action: 'sign_in.refused' })
    .where('at', '>=', since)
    .groupBy('detail');
  return rows
    .toSorted((a, b) => b.total - a.total)
    .map(({ detail, total }) => {
      const { method, reason } = JSON.parse(detail);
      return { method, reason, count: total };
    });
}
