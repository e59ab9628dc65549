import { type Change, commit } from './change.ts';
import { liveSessions } from './sessions.ts';
import type { Actor, Identity, Principal, Refused } from './types.ts';
import { findUser, renewStamp } from './users.ts';

export type SessionChoice = { only: string } | { except: string } | 'all';

/** Otherwise the next request with the same assertion would sign its person straight back in. */
async function barAssertions({ tx, now }: Change, userId: string, spared: string | null = null): Promise<void> {
  const assertions = tx('assertions').where({ user_id: userId, barred_at: null });
  await (spared ? assertions.whereNot({ id: spared }) : assertions).update({ barred_at: now });
}

/** Leaving an Access session ends all of that person's, as Cloudflare's own sign-out does. Any other ends alone. */
export function signOut(identity: Identity, actor: Actor, principal: Principal): Promise<void> {
  const { user, method, credentialId } = principal;
  // Leaving needs no right, and must bar the assertion even if the session has just ended.
  return commit(identity, { ...actor, admittedAs: undefined }, async (change) => {
    const match = method === 'cloudflare' ? { user_id: user.id, method } : { id: credentialId };
    await change.tx('sessions').where(match).delete();
    if (method === 'cloudflare') await barAssertions(change, user.id);
    await change.audit('sign_out', user.email, { method });
    await change.invalidate(user.id);
  });
}

/** Ends a session that a new sign-in in the same browser has replaced. Its assertion, if any, stays good. */
export function dropSession(identity: Identity, { user, credentialId }: Principal): Promise<void> {
  return commit(identity, {}, async (change) => {
    await change.tx('sessions').where({ id: credentialId }).delete();
    await change.invalidate(user.id);
  });
}

export function revokeSessions(
  identity: Identity,
  actor: Actor,
  userId: string,
  choice: SessionChoice,
): Promise<{ ok: true; ended: number } | Refused<'not_found'>> {
  return commit(identity, actor, async (change) => {
    const { tx, now } = change;
    const user = await findUser(tx, { id: userId });
    if (!user) return { ok: false, reason: 'not_found' };
    const live = await liveSessions(tx, now, { user_id: userId });

    let ended: number;
    if (choice !== 'all' && 'only' in choice) {
      const session = live.find(({ id }) => id === choice.only);
      if (!session) return { ok: false, reason: 'not_found' };
      ended = await tx('sessions').where({ id: session.id }).delete();
      if (session.assertion_id) await tx('assertions').where({ id: session.assertion_id }).update({ barred_at: now });
    } else {
      const kept = choice === 'all' ? undefined : live.find(({ id }) => id === choice.except);
      await tx('sessions')
        .where({ user_id: userId })
        .whereNot({ id: kept?.id ?? '' })
        .delete();
      await barAssertions(change, userId, kept?.assertion_id);
      await renewStamp(change, user);
      ended = live.length - (kept ? 1 : 0);
    }
    await change.audit('session.revoked', user.email, { sessions: ended });
    await change.invalidate(userId);
    return { ok: true, ended };
  });
}
