import { commit } from './change.ts';
import { storePassword } from './passwords.ts';
import { liveSessions } from './sessions.ts';
import type { Actor, Identity, Principal, Refused } from './types.ts';
import { findUser } from './users.ts';

/**
 * For someone who has just proved who they are. Checking and hashing take a while, and whatever ends their session in
 * that time (a reset, a deactivation, a change from another browser) must win.
 */
export async function changeOwnPassword(
  identity: Identity,
  actor: Actor,
  { user: { id }, credentialId }: Principal,
  password: string,
  { revokeTokens = false } = {},
): Promise<{ ok: true; hadPassword: boolean } | Refused<'session_ended'>> {
  const passwordHash = await identity.hasher.hash(password);
  return commit(identity, actor, async (change) => {
    const user = await findUser(change.tx, { id });
    const [session] = await liveSessions(change.tx, change.now, { id: credentialId, user_id: id });
    if (!user || !session) return { ok: false, reason: 'session_ended' };
    await storePassword(change, user, passwordHash, { keptSessionId: session.id, revokeTokens });
    return { ok: true, hadPassword: user.password_hash !== null };
  });
}
