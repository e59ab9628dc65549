import type { Knex } from 'knex';
import type { Settings } from '../../config/settings.ts';
import type { User } from '../../core/user.ts';

export async function secondFactorsOf(db: Knex, userId: string): Promise<{ totp: boolean; passkeys: number }> {
  const totp = await db('totp').where({ user_id: userId }).first('user_id');
  const passkeys = await db('passkeys').where({ user_id: userId }).pluck('id');
  return { totp: totp !== undefined, passkeys: passkeys.length };
}

export async function hasSecondFactor(db: Knex, userId: string): Promise<boolean> {
  const { totp, passkeys } = await secondFactorsOf(db, userId);
  return totp || passkeys > 0;
}

export function mustHaveSecondFactor({ requireSecondFactor }: Settings, user: Pick<User, 'role'>): boolean {
  return requireSecondFactor === 'everyone' || (requireSecondFactor === 'admins' && user.role === 'admin');
}
