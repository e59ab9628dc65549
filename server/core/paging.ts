import { z } from 'zod';
import type { Query } from '../db/query.ts';

// A cursor names the last row of a page, so a later page costs no more than the first and no row is shown twice.

export const DEFAULT_LIMIT = 50;
export const MAX_LIMIT = 500;

export interface Page<Item> {
  items: Item[];
  next_cursor: string | null;
}

export interface Paging<Position> {
  limit: number;
  cursor?: Position;
}

const LIMIT_PROBLEM = `It must be a whole number from 1 to ${MAX_LIMIT}.`;
const limitField = z
  .string()
  .regex(/^\d+$/, LIMIT_PROBLEM)
  .transform(Number)
  .refine((limit) => limit >= 1 && limit <= MAX_LIMIT, LIMIT_PROBLEM)
  .default(DEFAULT_LIMIT);

function decode(cursor: string): unknown {
  try {
    return JSON.parse(Buffer.from(cursor, 'base64url').toString());
  } catch {
    return undefined;
  }
}

/** The query parameters of a list whose rows are ordered by `position`. */
export function pagingFields<Position>(position: z.ZodType<Position>) {
  const cursor = z.string().transform((text, context) => {
    const parsed = position.safeParse(decode(text));
    if (parsed.success) return parsed.data;
    context.addIssue('It must be the next_cursor of an earlier page of this list.');
    return z.NEVER;
  });
  return { limit: limitField, cursor: cursor.optional() };
}

/** `rows` were read with a limit one higher, which tells whether there is a next page. */
export function pageOf<Row>(rows: Row[], limit: number, positionOf: (row: Row) => unknown): Page<Row> {
  const last = rows.length > limit ? rows[limit - 1] : undefined;
  return {
    items: rows.slice(0, limit),
    next_cursor: last === undefined ? null : Buffer.from(JSON.stringify(positionOf(last))).toString('base64url'),
  };
}

export const creationPosition = z.tuple([z.int(), z.string().regex(/^[\w-]+$/)]);
export type CreationPosition = z.output<typeof creationPosition>;

export async function newestFirst<Row extends { id: string; created_at: number }>(
  query: Query<Row>,
  { limit, cursor }: Paging<CreationPosition>,
): Promise<Page<Row>> {
  if (cursor) query.whereRaw('(created_at, id) < (?, ?)', cursor);
  const rows = await query
    .orderBy('created_at', 'desc')
    .orderBy('id', 'desc')
    .limit(limit + 1);
  return pageOf(rows, limit, (row) => [row.created_at, row.id]);
}
