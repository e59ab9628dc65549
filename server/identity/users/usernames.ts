import { insertMany } from '../../db/insert-many.ts';
import type { Db } from '../../db/query.ts';
import type { UserRow } from '../../db/tables.ts';

export const USERNAME = /^(?=.{1,40}$)[a-z0-9]+([._-][a-z0-9]+)*$/;
/** Apps come with a superuser of such a name, which admin@ at any domain must not become. */
const RESERVED = ['admin', 'administrator', 'root'];
const MAX_BASE_LENGTH = 32;
const TRIED_AT_ONCE = 100;
const NAMES_PER_QUERY = 2000;

type Owner = Pick<UserRow, 'email' | 'role'>;

function plainName(email: string): string {
  const letters = email.slice(0, email.indexOf('@')).normalize('NFKD').replace(/\p{M}/gu, '').toLowerCase();
  const plain = letters.replace(/[^a-z0-9]+/g, (signs) => (/^[._]$/.test(signs) ? signs : '-'));
  return plain.slice(0, MAX_BASE_LENGTH).replace(/^[._-]|[._-]$/g, '') || 'user';
}

/** The names to try for someone, from the `first`: ada, ada2, ada3 and so on. */
export function usernamesFor({ email, role }: Owner, first: number, count: number): string[] {
  const base = plainName(email);
  const names = Array.from({ length: count }, (_, index) => (first + index === 1 ? base : `${base}${first + index}`));
  return names.filter((name) => role === 'admin' || !RESERVED.includes(name));
}

/** One that nobody has ever had: an app may still keep an earlier owner's data under it. */
export async function unusedUsername(tx: Db, owner: Owner): Promise<string> {
  for (let first = 1, count = 2; ; first += count, count = TRIED_AT_ONCE) {
    const names = usernamesFor(owner, first, count);
    const used = await tx('usernames').whereIn('id', names).pluck('id');
    const unused = names.find((name) => !used.includes(name));
    if (unused) return unused;
  }
}

/** For a few new people, who must all be stored before the next call. Undefined where the first choice is taken. */
export async function firstChoiceUsernames(tx: Db, owners: Owner[]): Promise<(string | undefined)[]> {
  const wanted = owners.map((owner) => usernamesFor(owner, 1, 1)[0]);
  const used =
    owners.length > 0
      ? await tx('usernames')
          .whereIn(
            'id',
            wanted.flatMap((name) => name ?? []),
          )
          .pluck('id')
      : [];
  return wanted.map((name, index) =>
    name && !used.includes(name) && wanted.indexOf(name) === index ? name : undefined,
  );
}

export function isReservedUsername(name: string): boolean {
  return RESERVED.includes(name);
}

/** As `unusedUsername`, for many people at once. It never gives the same name twice. */
export function usernameChooser(isUsed: (name: string) => boolean): (owner: Owner) => string {
  const given = new Set<string>();
  // Ten thousand people called info@ must not each start from 1.
  const nextNumbers = new Map<string, number>();
  return (owner) => {
    const base = plainName(owner.email);
    for (let number = nextNumbers.get(base) ?? 1; ; number++) {
      const [name] = usernamesFor(owner, number, 1);
      if (name === undefined || isUsed(name) || given.has(name)) continue;
      given.add(name);
      nextNumbers.set(base, number + 1);
      return name;
    }
  };
}

export async function recordUsernames(tx: Db, owners: { id: string; username: string }[]): Promise<void> {
  for (let start = 0; start < owners.length; start += NAMES_PER_QUERY) {
    const names = owners.slice(start, start + NAMES_PER_QUERY).map(({ username }) => username);
    await tx('usernames').whereIn('id', names).delete();
  }
  await insertMany(
    tx,
    'usernames',
    owners.map(({ id, username }) => ({ id: username, user_id: id })),
  );
}

export async function recordUsername(tx: Db, userId: string, username: string): Promise<void> {
  await tx('usernames').insert({ id: username, user_id: userId }).onConflict('id').merge();
}

/** For people from an earlier release's backup, or whom such a replica added during an upgrade. */
export async function fillMissingUsernames(tx: Db): Promise<void> {
  for (const user of await tx('users').whereNull('username').orderBy(['created_at', 'id'])) {
    const username = await unusedUsername(tx, user);
    await tx('users').where({ id: user.id }).update({ username });
    await recordUsername(tx, user.id, username);
  }
}

/** Whether somebody else once had this name, whose data an app may still keep under it. */
export async function wasAnothers(db: Db, username: string, userId: string): Promise<boolean> {
  const [last, holder] = [
    await db('usernames').where({ id: username }).first(),
    await db('users').where({ username }).first('id'),
  ];
  return last !== undefined && last.user_id !== userId && !holder;
}
