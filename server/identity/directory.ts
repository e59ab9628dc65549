import type { Knex } from 'knex';
import { z } from 'zod';
import { lowerAscii, twinOf } from '../config/addresses.ts';
import type { Role } from '../config/settings.ts';
import { type CreationPosition, newestFirst, type Page, type Paging, pageOf } from './paging.ts';
import type { SessionMethod, SessionRow } from './sessions.ts';
import type { TokenRow } from './token-check.ts';
import { type Token, toToken } from './tokens.ts';
import { type Identity, isoTime, type User } from './types.ts';
import { toUser, type UserRow } from './users.ts';

export const USER_STATUSES = ['active', 'never_signed_in', 'deactivated'] as const;

export interface UserFilter {
  /** Part of a name or an address. */
  q?: string;
  role?: Role;
  group?: string;
  status?: (typeof USER_STATUSES)[number];
}

/** A live session as lists show it. */
export interface Session {
  id: string;
  method: SessionMethod;
  address: string | null;
  user_agent: string | null;
  created_at: string;
  last_seen_at: string;
  expires_at: string;
}

export const userPosition = z.string().regex(/^[^\p{Cc}]+$/u);

/** SQLite ignores the case of A–Z only, so other letters are tried in each of their usual spellings. */
function whereContains(query: Knex.QueryBuilder, columns: string[], text: string): Knex.QueryBuilder {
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

/** In the order of their addresses. */
export async function listUsers(
  { db }: Identity,
  { q, role, group, status, limit, cursor }: UserFilter & Paging<string>,
): Promise<Page<User>> {
  const query = db.read<UserRow>('users');
  if (q) whereContains(query, ['email', 'name'], q);
  // Admins are few and their index finds them. For any other role, reading in order beats sorting the whole team.
  if (role) query.whereRaw(role === 'admin' ? 'role = ?' : "role || '' = ?", [role]);
  // Not LIKE, which on SQLite would take "Ops" for "ops".
  if (group) query.whereRaw("replace(??, ?, '') <> ??", ['groups', JSON.stringify(group), 'groups']);
  if (status === 'deactivated') query.whereNotNull('deactivated_at');
  else if (status) query.whereNull('deactivated_at');
  if (status === 'never_signed_in') query.whereNull('last_sign_in_at');
  if (cursor) query.where('email', '>', cursor);

  const page = pageOf(await query.orderBy('email').limit(limit + 1), limit, (row) => row.email);
  return { ...page, items: page.items.map(toUser) };
}

export type OwnedToken = Token & { owner: Pick<User, 'id' | 'email' | 'name'> };

async function withOwners(db: Knex, rows: TokenRow[]): Promise<OwnedToken[]> {
  const ids = rows.map((row) => row.user_id);
  const owners = await db<UserRow>('users').whereIn('id', ids).select('id', 'email', 'name');
  return rows.flatMap((row) => {
    const owner = owners.find(({ id }) => id === row.user_id);
    return owner ? [{ ...toToken(row), owner }] : [];
  });
}

/** Everyone's, newest first. `q` is part of a token's name, or of its owner's name or address. */
export async function listTokens(
  { db, backlog }: Identity,
  { q, ...paging }: { q?: string } & Paging<CreationPosition>,
): Promise<Page<OwnedToken>> {
  await backlog.flush();
  const query = db.read('tokens');
  if (q) {
    const owners = whereContains(db.read('users').select('id'), ['email', 'name'], q);
    query.where((any) => whereContains(any, ['name'], q).orWhereIn('user_id', owners));
  }
  const page = await newestFirst<TokenRow>(query, paging);
  return { ...page, items: await withOwners(db.read, page.items) };
}

export async function findToken({ db }: Identity, id: string): Promise<OwnedToken | undefined> {
  return (await withOwners(db.read, await db.read<TokenRow>('tokens').where({ id })))[0];
}

export function toSession(row: SessionRow): Session {
  return {
    id: row.id,
    method: row.method,
    address: row.address,
    user_agent: row.user_agent,
    created_at: isoTime(row.created_at),
    last_seen_at: isoTime(row.last_seen_at),
    expires_at: isoTime(row.expires_at),
  };
}

/** The live ones, newest first. */
export async function listSessions(
  { db, backlog, clock }: Identity,
  userId: string,
  paging: Paging<CreationPosition>,
): Promise<Page<Session>> {
  await backlog.flush();
  const live = db.read('sessions').where({ user_id: userId }).where('expires_at', '>', clock());
  const page = await newestFirst<SessionRow>(live, paging);
  return { ...page, items: page.items.map(toSession) };
}
