import { insertMany } from '../db/insert-many.ts';
import type { Db, NewRow } from '../db/query.ts';
import type { AuditRow } from '../db/tables.ts';
import type { AuditAction, AuditDetail } from './audit-actions.ts';
import type { Core } from './core.ts';
import { type Actor, hasRole } from './principal.ts';
import { MINUTE } from './time.ts';

/** One transaction, with the two things that must never be left out of it. */
export interface Change {
  tx: Db;
  now: number;
  actor: Actor;
  /** `target` is the address of the person whom the change is about. */
  audit(action: AuditAction, target: string | null, detail?: AuditDetail): Promise<void>;
  /** `by` is for a change that several people make together. */
  auditEach(action: AuditAction, entries: [target: string, detail: AuditDetail, by?: Actor][]): Promise<void>;
  /** Drops this person's cached credentials: here before the reply, and in other processes within a second. */
  invalidate(userId: string): Promise<void>;
}

/** Commits whatever `work` wrote unless it throws, so check first and write after. */
export async function commit<T>(core: Core, actor: Actor, work: (change: Change) => Promise<T>): Promise<T> {
  const invalidated = new Set<string>();
  try {
    return await core.db.write(async (tx) => {
      const now = core.clock();
      const lost = await lostRights(tx, actor);
      function entryOf(action: AuditAction, target: string | null, detail: AuditDetail, by = actor): NewRow<AuditRow> {
        // Every change comes by here, and no refusal does: that keeps its own reason.
        if (lost) throw lost;
        return {
          at: now,
          action,
          actor: by.name ?? null,
          target,
          address: by.ip ?? null,
          method: detail.method ?? null,
          app: detail.app ?? null,
          detail: JSON.stringify({ ...detail, by_token: actor.tokenId }),
        };
      }
      return work({
        tx,
        now,
        actor,
        async audit(action, target, detail = {}) {
          await tx('audit').insert(entryOf(action, target, detail));
        },
        async auditEach(action, entries) {
          await insertMany(
            tx,
            'audit',
            entries.map((entry) => entryOf(action, ...entry)),
          );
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
    if (invalidated.size > 0) core.cache.forget(invalidated);
  }
}

/** Rolls back a change whose maker lost the right to it after their request was admitted. */
export class RightsLostError extends Error {
  override name = 'RightsLostError';
  readonly lost: 'credential' | 'role';

  constructor(lost: RightsLostError['lost']) {
    super(`The actor lost their ${lost} while the request was under way.`);
    this.lost = lost;
  }
}

/** A request may wait a long time for a hash or the write lock. Deactivation and deletion remove the credential too. */
export async function lostRights(tx: Db, actor: Actor): Promise<RightsLostError | undefined> {
  const { admittedAs, tokenId } = actor;
  if (!admittedAs) return undefined;
  const credential = await tx(tokenId ? 'tokens' : 'sessions')
    .where({ id: admittedAs.credentialId })
    .first('user_id');
  const user = credential && (await tx('users').where({ id: credential.user_id }).first('role'));
  if (!user) return new RightsLostError('credential');
  return hasRole(user, admittedAs.role) ? undefined : new RightsLostError('role');
}
