import { type Change, commit } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import type { Actor, Principal, Refused } from '../../core/principal.ts';
import { revokeAllTokens } from '../tokens/tokens.ts';
import { findUser } from '../users/users.ts';
import { endSessions, liveSessions, type SessionEnd } from './sessions.ts';

export type SessionChoice = { only: string } | { except: string } | 'all';

async function endOwnSessions(change: Change, { user: { id } }: Principal, end: SessionEnd): Promise<void> {
  const user = await findUser(change.tx, { id });
  if (user) await endSessions(change, user, end);
}

/** Leaving an Access session ends all of that person's, as Cloudflare's own sign-out does. Any other ends alone. */
export function signOut(core: Core, actor: Actor, principal: Principal): Promise<void> {
  const { user, method, credentialId: only } = principal;
  const end: SessionEnd = method === 'cloudflare' ? { why: 'signed_out_of_access' } : { why: 'signed_out', only };
  // Leaving needs no right, and must bar the assertion even if the session has just ended.
  return commit(core, { ...actor, admittedAs: undefined }, async (change) => {
    await endOwnSessions(change, principal, end);
    await change.audit('sign_out', user.email, { method });
  });
}

/** Ends a session that a new sign-in in the same browser has replaced. The same person stays signed in to their apps. */
export function dropSession(core: Core, principal: Principal, by: Principal): Promise<void> {
  const successor = by.user.id === principal.user.id ? by.credentialId : undefined;
  return commit(core, {}, (change) =>
    endOwnSessions(change, principal, { why: 'replaced', only: principal.credentialId, successor }),
  );
}

export function revokeSessions(
  core: Core,
  actor: Actor,
  userId: string,
  choice: SessionChoice,
  { revokeTokens = false } = {},
): Promise<{ ok: true; ended: number; revokedTokens: number } | Refused<'not_found'>> {
  return commit(core, actor, async (change) => {
    const { tx, now } = change;
    const user = await findUser(tx, { id: userId });
    const end: SessionEnd =
      choice !== 'all' && 'only' in choice
        ? { why: 'revoked', ...choice }
        : { why: 'revoked_all', except: choice === 'all' ? undefined : choice.except };
    const isGone = 'only' in end && (await liveSessions(tx, now, { id: end.only, user_id: userId })).length === 0;
    if (!user || isGone) return { ok: false, reason: 'not_found' };

    const { ended } = await endSessions(change, user, end);
    await change.audit('session.revoked', user.email, { sessions: ended });
    return { ok: true, ended, revokedTokens: revokeTokens ? await revokeAllTokens(change, user) : 0 };
  });
}
