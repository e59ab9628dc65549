import { z } from 'zod';
import { lowerAscii, SERVICE_DOMAIN } from '../../config/emails.ts';
import type { Core } from '../../core/core.ts';
import { type Page, type Paging, pageOf } from '../../core/paging.ts';
import type { Actor } from '../../core/principal.ts';
import type { User } from '../../core/user.ts';
import type { Db } from '../../db/query.ts';
import type { UserRow } from '../../db/tables.ts';
import { addUser, type UserOutcome } from '../users/changes.ts';
import { USERNAME } from '../users/usernames.ts';
import { toUser } from '../users/users.ts';

/** The name of a new one, which becomes its address. */
export const serviceNameField = z
  .string()
  .trim()
  .refine(
    (name) => USERNAME.test(lowerAscii(name)),
    'A name is 1 to 40 letters a to z and digits, with single ".", "-" or "_" between them, such as nightly-build.',
  );

export function findServiceAccount(db: Db, id: string): Promise<UserRow | undefined> {
  return db('users').where({ id, kind: 'service' }).first();
}

/** In the order of their addresses. */
export async function listServiceAccounts({ db, clock }: Core, { limit, cursor }: Paging<string>): Promise<Page<User>> {
  const query = db.read('users').where({ kind: 'service' });
  if (cursor) query.where('email', '>', cursor);
  const page = pageOf(await query.orderBy('email').limit(limit + 1), limit, (row) => row.email);
  return { ...page, items: page.items.map((row) => toUser(row, clock())) };
}

/** A guest, so that it opens only what names it. Nothing ties it to its maker, whom it outlives. */
export function addServiceAccount(
  core: Core,
  actor: Actor,
  { name, groups }: { name: string; groups?: string[] },
): Promise<UserOutcome> {
  const email = `${lowerAscii(name)}@${SERVICE_DOMAIN}`;
  return addUser(core, actor, { kind: 'service', email, name, groups, role: 'viewer', guest: true, invited: false });
}
