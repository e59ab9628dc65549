import type { Knex } from 'knex';
import { type Change, commit } from './change.ts';
import { hasSecondFactor, mustHaveSecondFactor } from './second-factor.ts';
import { randomId } from './secrets.ts';
import { closeSetupIfDue } from './setup-state.ts';
import { type Client, DAY, type Identity, type Method, type Principal, type Refused } from './types.ts';
import { cleanName, findUser, toUser, type UserRow } from './users.ts';

const SESSION_MS = DAY;
const MAX_USER_AGENT_LENGTH = 300;

export type SessionMethod = Exclude<Method, 'token'>;

/** A provider answers for its own second factor, and a passkey is both. A new method must be listed to skip it. */
const NEEDS_NO_SECOND_FACTOR: readonly SessionMethod[] = ['cloudflare', 'google', 'oidc', 'passkey'];

export interface SessionRow {
  id: string;
  user_id: string;
  method: SessionMethod;
  assertion_id: string | null;
  address: string | null;
  user_agent: string | null;
  authenticated_at: number;
  created_at: number;
  last_seen_at: number;
  expires_at: number;
}

/** What a way in has established. */
export interface Proof {
  /** As read when the credential was checked. */
  user: Pick<UserRow, 'id' | 'email' | 'stamp'>;
  method: SessionMethod;
  secondFactorPassed?: boolean;
  assertion?: { id: string; issuedAt: number; expiresAt: number };
}

export type SessionRefusal = 'deactivated' | 'credentials_changed' | 'second_factor_required' | 'enrolment_required';
export type SessionOutcome = { ok: true; principal: Principal } | Refused<SessionRefusal>;

export function sessionPrincipal(user: UserRow, session: SessionRow): Principal {
  return {
    user: toUser(user),
    method: session.method,
    credentialId: session.id,
    authenticatedAt: session.authenticated_at,
    expiresAt: session.expires_at,
  };
}

/** Every way in ends here, so that none can forget the active check, the second factor or the audit entry. */
export async function openSession(
  identity: Identity,
  change: Change,
  proof: Proof,
  client: Client,
): Promise<SessionOutcome> {
  const { tx, now } = change;
  const { method, assertion } = proof;
  const user = await findUser(tx, { id: proof.user.id });
  if (!user || user.deactivated_at !== null || user.stamp !== proof.user.stamp) {
    const reason = user?.deactivated_at ? 'deactivated' : 'credentials_changed';
    identity.backlog.refused({ method, reason, target: proof.user.email, address: client.address });
    return { ok: false, reason };
  }
  if (!NEEDS_NO_SECOND_FACTOR.includes(method) && !proof.secondFactorPassed) {
    if (await hasSecondFactor(tx, user.id)) return { ok: false, reason: 'second_factor_required' };
    if (mustHaveSecondFactor(identity.settings, user)) return { ok: false, reason: 'enrolment_required' };
  }

  const session: SessionRow = {
    id: randomId(),
    user_id: user.id,
    method,
    assertion_id: assertion?.id ?? null,
    address: client.address,
    user_agent: cleanName(client.userAgent?.slice(0, MAX_USER_AGENT_LENGTH) ?? '') || null,
    authenticated_at: Math.min(now, assertion?.issuedAt ?? now),
    created_at: now,
    last_seen_at: now,
    expires_at: Math.min(now + SESSION_MS, assertion?.expiresAt ?? Number.POSITIVE_INFINITY),
  };
  await tx('sessions').insert(session);
  await tx('users').where({ id: user.id }).update({ last_sign_in_at: now });
  await change.audit('sign_in', user.email, { method, second_factor: proof.secondFactorPassed });
  if (user.role === 'admin') await closeSetupIfDue(change);
  identity.meter?.signIn(method, 'ok');
  return { ok: true, principal: sessionPrincipal({ ...user, last_sign_in_at: now }, session) };
}

/** For someone whom the rule has just begun to cover. With no factor to show, they sign in again and enrol. */
export async function endSingleFactorSessions({ tx }: Change, userId: string): Promise<void> {
  if (await hasSecondFactor(tx, userId)) return;
  await tx('sessions').where({ user_id: userId }).whereNotIn('method', NEEDS_NO_SECOND_FACTOR).delete();
}

export function startSession(identity: Identity, proof: Proof, client: Client): Promise<SessionOutcome> {
  const actor = { name: proof.user.email, userId: proof.user.id, address: client.address };
  return commit(identity, actor, (change) => openSession(identity, change, proof, client));
}

export function liveSessions(db: Knex, now: number, match: Partial<SessionRow>): Promise<SessionRow[]> {
  return db<SessionRow>('sessions').where(match).where('expires_at', '>', now).orderBy('created_at', 'desc');
}
