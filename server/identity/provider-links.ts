import type { Knex } from 'knex';
import { commit } from './change.ts';
import { endSessions } from './sessions.ts';
import type { Actor, Identity, Refused } from './types.ts';
import { findUser } from './users.ts';

/** An account at Google or another OpenID provider that signs a person in. */
export interface ProviderLink {
  id: string;
  method: 'google' | 'oidc';
  issuer: string;
  created_at: number;
}

export function providerLinksOf(db: Knex, userId: string): Promise<ProviderLink[]> {
  return db('provider_accounts')
    .where({ user_id: userId })
    .orderBy('created_at')
    .select('id', 'method', 'issuer', 'created_at');
}

/** The linked account may have been the wrong one, so the sessions that it could have started end with it. */
export function unlinkProvider(
  identity: Identity,
  actor: Actor,
  userId: string,
  linkId: string,
): Promise<{ ok: true } | Refused<'not_found' | 'token_not_allowed'>> {
  return commit(identity, actor, async (change) => {
    const { tx } = change;
    if (actor.tokenId) return { ok: false, reason: 'token_not_allowed' };
    const user = await findUser(tx, { id: userId });
    const link = (await providerLinksOf(tx, userId)).find(({ id }) => id === linkId);
    if (!user || !link) return { ok: false, reason: 'not_found' };

    const { method, issuer } = link;
    await tx('provider_accounts').where({ id: linkId }).delete();
    await endSessions(change, user, { why: 'provider_unlinked', issuer });
    await change.audit('provider.unlinked', user.email, { method, issuer });
    return { ok: true };
  });
}
