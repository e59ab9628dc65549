import type { Knex } from 'knex';
import { lostStanding } from './standing.ts';
import { type Actor, type Identity, type Method, MINUTE } from './types.ts';

export const AUDIT_ACTIONS = [
  'sign_in',
  'sign_in.refused',
  'sign_out',
  'session.revoked',
  'user.created',
  'user.changed',
  'user.deleted',
  'password.changed',
  'link.issued',
  'token.created',
  'token.revoked',
  'provider.linked',
  'provider.unlinked',
  'passkey.added',
  'passkey.renamed',
  'passkey.removed',
  'totp.added',
  'totp.removed',
  'recovery_codes.renewed',
  'recovery_code.used',
  'second_factor.reset',
  'access.denied',
  'setup',
  'backup.restored',
] as const;
export type AuditAction = (typeof AUDIT_ACTIONS)[number];

export interface AuditDetail {
  method?: Method;
  [field: string]: unknown;
}

/** One transaction, with the two things that must never be left out of it. */
export interface Change {
  tx: Knex.Transaction;
  now: number;
  actor: Actor;
  /** `target` is the address of the person whom the change is about. */
  audit(action: AuditAction, target: string | null, detail?: AuditDetail): Promise<void>;
  /** Drops this person's cached credentials: here before the reply, and in other processes within a second. */
  invalidate(userId: string): Promise<void>;
}

/** Commits whatever `work` wrote unless it throws, so check first and write after. */
export async function commit<T>(identity: Identity, actor: Actor, work: (change: Change) => Promise<T>): Promise<T> {
  const invalidated = new Set<string>();
  try {
    return await identity.db.write(async (tx) => {
      const now = identity.clock();
      const lost = await lostStanding(tx, actor);
      return work({
        tx,
        now,
        actor,
        async audit(action, target, detail = {}) {
          // Every change comes by here, and no refusal does: that keeps its own reason.
          if (lost) throw lost;
          await tx('audit').insert({
            at: now,
            action,
            actor: actor.name ?? null,
            target,
            address: actor.address ?? null,
            method: detail.method ?? null,
            detail: JSON.stringify({ ...detail, by_token: actor.tokenId }),
          });
        },
        async invalidate(userId) {
          if (invalidated.has(userId)) return;
          invalidated.add(userId);
          const [state] = await tx('state').increment('last_invalidation').returning('last_invalidation');
          await tx('invalidations').insert({
            id: state.last_invalidation,
            user_id: userId,
            expires_at: now + 5 * MINUTE,
          });
        },
      });
    });
  } finally {
    // On failure too: a commit whose answer was lost may still have happened.
    if (invalidated.size > 0) identity.cache.forget(invalidated);
  }
}
