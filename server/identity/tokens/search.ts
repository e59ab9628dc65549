import type { Core } from '../../core/core.ts';
import { type CreationPosition, newestFirst, type Page, type Paging } from '../../core/paging.ts';
import type { User } from '../../core/user.ts';
import type { Db } from '../../db/query.ts';
import type { TokenRow } from '../../db/tables.ts';
import { whereContains } from '../users/search.ts';
import { type Token, toToken } from './tokens.ts';

export type OwnedToken = Token & { owner: Pick<User, 'id' | 'email' | 'name'> };

async function withOwners(db: Db, rows: TokenRow[]): Promise<OwnedToken[]> {
  const ids = rows.map((row) => row.user_id);
  const owners = await db('users').whereIn('id', ids).select('id', 'email', 'name');
  return rows.flatMap((row) => {
    const owner = owners.find(({ id }) => id === row.user_id);
    return owner ? [{ ...toToken(row), owner }] : [];
  });
}

/** Everyone's, newest first. `q` is part of a token's name, or of its owner's name or address. */
export async function listTokens(
  { db, deferred }: Core,
  { q, ...paging }: { q?: string } & Paging<CreationPosition>,
): Promise<Page<OwnedToken>> {
  await deferred.flush();
  const query = db.read('tokens');
  if (q) {
    const owners = whereContains(db.read('users').select('id'), ['email', 'name'], q);
    query.where((any) => whereContains(any, ['name'], q).orWhereIn('user_id', owners));
  }
  const page = await newestFirst<TokenRow>(query, paging);
  return { ...page, items: await withOwners(db.read, page.items) };
}

export async function findToken({ db }: Core, id: string): Promise<OwnedToken | undefined> {
  return (await withOwners(db.read, await db.read('tokens').where({ id })))[0];
}
