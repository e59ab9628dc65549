import type { Knex } from 'knex';
import type { Settings } from '../config/settings.ts';
import { commit } from './change.ts';
import type { Actor, Identity, Refused, User } from './types.ts';
import { findUser, renewStamp, toUser } from './users.ts';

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

/** For a lost device. Its sessions may be in the wrong hands too, so they end with it. */
export function resetSecondFactor(
  identity: Identity,
  actor: Actor,
  userId: string,
): Promise<{ ok: true; user: User } | Refused<'not_found' | 'token_not_allowed'>> {
  return commit(identity, actor, async (change) => {
    if (actor.tokenId) return { ok: false, reason: 'token_not_allowed' };
    const row = await findUser(change.tx, { id: userId });
    if (!row) return { ok: false, reason: 'not_found' };

    const before = await secondFactorsOf(change.tx, userId);
    for (const table of ['totp', 'recovery_codes', 'passkeys', 'sessions']) {
      await change.tx(table).where({ user_id: userId }).delete();
    }
    await renewStamp(change, row);
    await change.audit('second_factor.reset', row.email, { before });
    await change.invalidate(userId);
    return { ok: true, user: toUser(row) };
  });
}
