import type { Knex } from 'knex';
import type { Actor } from './types.ts';
import { findUser, hasRole } from './users.ts';

/** Rolls back a change whose maker lost the right to it after their request was admitted. */
export class StandingLostError extends Error {
  override name = 'StandingLostError';
  readonly lost: 'credential' | 'role';

  constructor(lost: StandingLostError['lost']) {
    super(`The actor lost their ${lost} while the request was under way.`);
    this.lost = lost;
  }
}

/** A request may wait a long time for a hash or the write lock. Deactivation and deletion remove the credential too. */
export async function lostStanding(tx: Knex, actor: Actor): Promise<StandingLostError | undefined> {
  const { admittedAs, tokenId } = actor;
  if (!admittedAs) return undefined;
  const credential = await tx(tokenId ? 'tokens' : 'sessions')
    .where({ id: admittedAs.credentialId })
    .first('user_id');
  const user = credential && (await findUser(tx, { id: credential.user_id }));
  if (!user) return new StandingLostError('credential');
  return hasRole(user, admittedAs.role) ? undefined : new StandingLostError('role');
}
