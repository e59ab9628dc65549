import { z } from 'zod';
import { lowerAscii, twinOf } from '../../config/emails.ts';
import type { Role } from '../../config/settings.ts';
import type { Core } from '../../core/core.ts';
import { type Page, type Paging, pageOf } from '../../core/paging.ts';
import type { User } from '../../core/user.ts';
import type { Db, Query } from '../../db/query.ts';
import type { UserRow } from '../../db/tables.ts';
import { toUser, whereActive } from './users.ts';

export const USER_STATUSES = ['active', 'never_signed_in', 'guest', 'deactivated'] as const;

export interface UserFilter {
  /** Part of a name or an address. */
  q?: string;
  role?: Role;
  group?: string;
  status?: (typeof USER_STATUSES)[number];
}

export const userPosition = z.string().regex(/^[^\p{Cc}]+$/u);

/** SQLite ignores the case of A–Z only, so other letters are tried in each of their usual spellings. */
export function whereContains<Row, Selected>(
  query: Query<Row, Selected>,
  columns: (keyof Row & string)[],
  text: string,
): Query<Row, Selected> {
  const lower = text.toLowerCase();
  const capitalised = lower.replace(/(?<![\p{L}\p{M}])\p{L}/gu, (letter) => letter.toUpperCase());
  const spellings = new Set([text, lower, capitalised, text.toUpperCase(), twinOf(lower) ?? text].map(lowerAscii));
  const like = query.client.dialect === 'postgresql' ? 'ilike' : 'like';
  return query.where((any) => {
    for (const spelling of spellings) {
      const pattern = `%${spelling.replace(/[!%_]/g, '!$&')}%`;
      for (const column of columns) any.orWhereRaw(`?? ${like} ? escape '!'`, [column, pattern]);
    }
  });
}

/** People and service accounts, in the order of their addresses. */
export function usersMatching(
  db: Db,
  now: number,
  { q, role, group, status, cursor }: UserFilter & { cursor?: string },
): Query<UserRow> {
  const query = db('users');
  if (q) whereContains(query, ['email', 'name'], q);
  // Admins are few and their index finds them. For any other role, reading in order beats sorting the whole team.
  if (role) query.whereRaw(role === 'admin' ? 'role = ?' : "role || '' = ?", [role]);
  // Not LIKE, which on SQLite would take "Ops" for "ops".
  if (group) query.whereRaw("replace(??, ?, '') <> ??", ['groups', JSON.stringify(group), 'groups']);
  if (status === 'deactivated')
    query.where((out) => out.whereNotNull('deactivated_at').orWhere('active_until', '<=', now));
  else if (status) whereActive(query, now);
  if (status === 'guest') query.whereNotNull('guest_since');
  if (status === 'never_signed_in') query.whereNull('last_sign_in_at');
  if (cursor) query.where('email', '>', cursor);
  return query.orderBy('email');
}

export async function listUsers({ db, clock }: Core, filter: UserFilter & Paging<string>): Promise<Page<User>> {
  const now = clock();
  const { limit } = filter;
  const rows = await usersMatching(db.read, now, filter)
    .where({ kind: 'person' })
    .limit(limit + 1);
  const page = pageOf(rows, limit, (row) => row.email);
  return { ...page, items: page.items.map((row) => toUser(row, now)) };
}
