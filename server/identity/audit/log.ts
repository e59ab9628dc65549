import { z } from 'zod';
import { lowerAscii } from '../../config/emails.ts';
import type { AuditAction, AuditDetail } from '../../core/audit-actions.ts';
import type { Core } from '../../core/core.ts';
import { type Page, type Paging, pageOf } from '../../core/paging.ts';
import { isoTime } from '../../core/time.ts';
import { type Db, untyped } from '../../db/query.ts';
import type { AuditRow } from '../../db/tables.ts';
import { findUser, spellingsOf } from '../users/users.ts';

/** More entries than can ever be written out of order: a refusal waits about a second, and they are few. */
const OUT_OF_ORDER = 500;
const EXPORT_BATCH = 500;

export interface AuditEntry extends Pick<AuditRow, 'id' | 'actor' | 'target' | 'address'> {
  action: AuditAction;
  at: string;
  /** A refusal's has `count`: how many times it was repeated within the hour. */
  detail: AuditDetail;
}

export interface AuditFilter {
  /** An id or an address. Matches what the person did, and what was done to them. */
  user?: string;
  action?: AuditAction;
  app?: string;
  since?: number;
  /** Exclusive. */
  until?: number;
}

export const auditPosition = z.int();

type Reader = (limit: number, belowId?: number) => Promise<AuditRow[]>;

function toEntry({ id, at, action, actor, target, address, detail, count, fold_key }: AuditRow): AuditEntry {
  const parsed: AuditDetail = JSON.parse(detail);
  return {
    id,
    at: isoTime(at),
    action: action as AuditAction,
    actor,
    target,
    address,
    detail: fold_key && action !== 'app.opened' ? { ...parsed, count } : parsed,
  };
}

/** Pages go by id. Only within one can a refusal that was written late move back to where its time puts it. */
function toEntries(rows: AuditRow[]): AuditEntry[] {
  return rows.toSorted((a, b) => b.at - a.at || b.id - a.id).map(toEntry);
}

/** The id at which a time range begins or ends, so that no query reads on past it. Null if the range is empty. */
async function edgeId(typedDb: Db, side: 'since' | 'until', time: number): Promise<number | null> {
  const db = untyped(typedDb);
  const [comparison, order, edge] = side === 'since' ? ['>=', 'asc', 'min'] : ['<', 'desc', 'max'];
  const nearest = db('audit').select('id').where('at', comparison, time).orderBy('at', order).limit(OUT_OF_ORDER);
  const row = await db.from(nearest.as('nearest')).first(db.raw(`${edge}(id) as id`));
  return row.id;
}

/** Each query walks one index that ends in `id`. The `+ 0` and `|| ''` keep the planner from choosing another. */
async function openReader({ db: { read }, deferred }: Core, filter: AuditFilter): Promise<Reader> {
  await deferred.flush();
  const { user, action, app, since, until } = filter;
  const person = user && ((await findUser(read, { id: user }))?.email ?? lowerAscii(user));
  // Access or a provider may have named them by the twin of their address.
  const names = person ? await spellingsOf(read, person) : [];
  const firstId = since === undefined ? 0 : await edgeId(read, 'since', since);
  const lastId = until === undefined ? Number.MAX_SAFE_INTEGER : await edgeId(read, 'until', until);
  if (firstId === null || lastId === null) return async () => [];

  return async (limit, belowId = Number.POSITIVE_INFINITY) => {
    const matching = (match: Partial<AuditRow>): Promise<AuditRow[]> => {
      const query = read('audit').where(match);
      query.whereBetween('id', [firstId, Math.min(lastId, belowId - 1)]);
      if (action) query.whereRaw(person || app ? "action || '' = ?" : 'action = ?', [action]);
      if (app) query.whereRaw(person ? "app || '' = ?" : 'app = ?', [app]);
      if (since !== undefined) query.whereRaw('at + 0 >= ?', [since]);
      if (until !== undefined) query.whereRaw('at + 0 < ?', [until]);
      return query.orderBy('id', 'desc').limit(limit);
    };
    if (!person) return matching({});
    // With OR, the database would gather and sort all of this person's entries.
    const queries = names.flatMap((name) => [matching({ actor: name }), matching({ target: name })]);
    const rows = (await Promise.all(queries)).flat();
    return [...new Map(rows.map((row) => [row.id, row])).values()].sort((a, b) => b.id - a.id).slice(0, limit);
  };
}

/** Newest first. */
export async function listAudit(core: Core, query: AuditFilter & Paging<number>): Promise<Page<AuditEntry>> {
  const readRows = await openReader(core, query);
  const page = pageOf(await readRows(query.limit + 1, query.cursor), query.limit, (row) => row.id);
  return { ...page, items: toEntries(page.items) };
}

/** Every match, newest first. Between batches no connection is held, so a slow download blocks nobody. */
export async function exportAudit(core: Core, filter: AuditFilter): Promise<AsyncIterable<AuditEntry[]>> {
  const readRows = await openReader(core, filter);
  // Read now, while a failure can still be answered with an error.
  const first = await readRows(EXPORT_BATCH);
  return (async function* batches() {
    for (let rows = first; rows.length > 0; rows = await readRows(EXPORT_BATCH, rows.at(-1)?.id)) yield toEntries(rows);
  })();
}
