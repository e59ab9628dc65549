import { twinOf } from '../../config/emails.ts';
import type { Lookup } from '../../core/cache.ts';
import { commit } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import type { Client, Refused } from '../../core/principal.ts';
import type { Db } from '../../db/query.ts';
import { domainIsListed, findUser, insertUser, isActive, isKeptForServices } from '../users/users.ts';
import { loadSession } from './jwt.ts';
import { hasLapsed, liveSessions, openSession, sessionPrincipal } from './sessions.ts';

/** What a verified assertion says. */
export interface Assertion {
  /** A hash of its header and payload. */
  id: string;
  /** Normalised. Absent for a service token, which names no person. */
  email?: string;
  name?: string;
  issuedAt: number;
  expiresAt: number;
}

export type AccessRefusal = 'signed_out' | 'domain_not_allowed' | 'deactivated' | 'service_token';
/** A refusal names its person, unless it is a service token's. */
export type Admission = Lookup<Refused<AccessRefusal> & { email?: string }>;

async function storedRefusal(db: Db, now: number, id: string, email: string): Promise<AccessRefusal | undefined> {
  if (await isKeptForServices(db, email)) return 'domain_not_allowed';
  const user = await findUser(db, { email });
  if (user && !isActive(user, now)) return 'deactivated';
  return (await db('assertions').where({ id }).whereNotNull('barred_at').first('id')) ? 'signed_out' : undefined;
}

async function admit(core: Core, assertion: Assertion, client: Client): Promise<Admission> {
  const { id, email, name, expiresAt } = assertion;
  if (email === undefined) return { ok: false, reason: 'service_token' };
  const domains = core.settings.cloudflare?.allowedDomains ?? [];
  if (domains.length > 0 && !domainIsListed(email, domains)) return { ok: false, reason: 'domain_not_allowed' };

  // Reads first: neither a returning nor a refused visitor should queue for the write lock.
  const principal = await loadSession(core, { assertion_id: id });
  if (principal) return { ok: true, principal };
  const refusal = await storedRefusal(core.db.read, core.clock(), id, email);
  if (refusal) return { ok: false, reason: refusal };

  return commit(core, { name: email, ip: client.ip }, async (change): Promise<Admission> => {
    const { tx, now } = change;
    const reason = await storedRefusal(tx, now, id, email);
    if (reason) return { ok: false, reason };
    const user =
      (await findUser(tx, { email })) ??
      (await insertUser(change, { email, name, guest: core.settings.newcomers === 'guest' }));
    const [session] = await liveSessions(tx, now, { assertion_id: id });
    if (session && !hasLapsed(core, session, now))
      return { ok: true, principal: await sessionPrincipal(tx, now, user, session) };

    // Kept until the assertion's own end, which may be long after its session's, so that signing out can bar it.
    await tx('assertions').insert({ id, user_id: user.id, expires_at: expiresAt }).onConflict('id').merge(['user_id']);
    const opened = await openSession(core, change, { user, method: 'cloudflare', assertion }, client);
    return opened.ok ? opened : { ok: false, reason: 'deactivated' };
  });
}

/** One assertion has one live session, however many requests and processes present it at once. */
export async function admitAssertion(core: Core, assertion: Assertion, client: Client): Promise<Admission> {
  const admission = await admit(core, assertion, client);
  if (admission.ok) return admission;
  // Named as their account spells it, which is what the gate compares with a cookie's session.
  const asserted = assertion.email;
  const twinned = asserted && twinOf(asserted) ? await findUser(core.db.read, { email: asserted }) : undefined;
  const email = twinned?.email ?? asserted;
  core.deferred.refused({ method: 'cloudflare', reason: admission.reason, target: email, ip: client.ip });
  return { ...admission, email };
}
