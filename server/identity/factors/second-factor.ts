import type { Settings } from '../../config/settings.ts';
import type { User } from '../../core/user.ts';
import type { Db } from '../../db/query.ts';

export async function secondFactorsOf(db: Db, userId: string): Promise<{ totp: boolean; passkeys: number }> {
  const totp = await db('totp').where({ user_id: userId }).first('user_id');
  const passkeys = await db('passkeys').where({ user_id: userId }).pluck('id');
  return { totp: totp !== undefined, passkeys: passkeys.length };
}

export async function hasSecondFactor(db: Db, userId: string): Promise<boolean> {
  const { totp, passkeys } = await secondFactorsOf(db, userId);
  return totp || passkeys > 0;
}

export function mustHaveSecondFactor({ requireSecondFactor }: Settings, user: Pick<User, 'role'>): boolean {
  return requireSecondFactor === 'everyone' || (requireSecondFactor === 'admins' && user.role === 'admin');
}

/** The ids of those among a page of people. */
export async function thoseWithSecondFactor(db: Db, users: { id: string }[]): Promise<Set<string>> {
  const ids = users.map(({ id }) => id);
  const owners = (table: 'totp' | 'passkeys'): Promise<string[]> => db(table).whereIn('user_id', ids).pluck('user_id');
  return new Set([...(await owners('totp')), ...(await owners('passkeys'))]);
}
