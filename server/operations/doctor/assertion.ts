import type { CryptoKey } from 'jose';
import { domainOf } from '../../config/emails.ts';
import type { Settings } from '../../config/settings.ts';
import { inspect } from '../../db/connect.ts';
import { type Db, typed } from '../../db/query.ts';
import type { Assertion } from '../../identity/sessions/cloudflare.ts';
import { domainIsListed, findUser, isActive, isKeptForServices } from '../../identity/users/users.ts';
import { duration, type RejectionReason, type Verdict, verifyAssertion } from '../../sign-in/cloudflare/verify.ts';
import { type Check, findings } from './check.ts';

const { ok, warning, failed } = findings('assertion');

const COPY = 'Copy the whole value of the Cf-Access-Jwt-Assertion header or the CF_Authorization cookie.';
const COPY_FROM_APP = "Copy the CF_Authorization cookie of the application's own host, not that of the team's domain.";
const FIXES: Record<RejectionReason, string> = {
  too_large: 'Have Access send fewer custom claims.',
  malformed: COPY,
  wrong_algorithm: COPY,
  bad_signature: COPY,
  missing_claim: COPY_FROM_APP,
  wrong_type: COPY_FROM_APP,
  wrong_issuer: 'If that issuer is your team, correct CF_ACCESS_TEAM.',
  unknown_key: 'Try a fresh assertion. If CF_ACCESS_CERTS_URL is set, check that it serves the current keys.',
  keys_unavailable: 'Mend what the cloudflare check reports, then try again.',
  wrong_audience: 'If that tag belongs to your Access application, put it in CF_ACCESS_AUD.',
  expired: 'Sign in to Access again for a fresh one. If this one is fresh, correct the clock.',
  not_yet_valid: "Correct this machine's clock.",
  bad_email: 'Check which claim the identity provider gives Access as the address.',
};

async function checkAccount(db: Db, { id }: Assertion, email: string, accepted: string): Promise<Check> {
  if (await isKeptForServices(db, email))
    return failed(`It is valid, but ${email} is an address for service accounts.`, 'Sign in to Access as a person.');
  const user = await findUser(db, { email });
  if (user && !isActive(user, Date.now()))
    return failed(
      `It is valid, but ${email} is deactivated.`,
      `To let them in, run: gatehouse users activate ${email}`,
    );
  if (await db('assertions').where({ id }).whereNotNull('barred_at').first('id'))
    return failed(
      `It is valid, but ${email} signed out, or its session was revoked.`,
      'Sign out of Access, then sign in again.',
    );
  return ok(`${accepted} They ${user ? `have the role ${user.role}` : 'would get a new account, as an analyst'}.`);
}

/** Goes through what the exchange would, without starting a session. */
export async function explainAssertion(
  settings: Settings,
  token: string,
  { keys, databaseUsable }: { keys?: Map<string, CryptoKey>; databaseUsable: boolean },
): Promise<Check> {
  const { cloudflare, apps } = settings;
  if (!cloudflare)
    return failed('It would be ignored, because Access is off.', 'Set both CF_ACCESS_TEAM and CF_ACCESS_AUD.');
  const verify = (audiences: readonly string[]): Promise<Verdict> =>
    verifyAssertion(token, {
      issuer: cloudflare.issuer,
      audiences,
      keys: { find: async (kid) => keys?.get(kid) ?? (keys ? 'unknown_key' : 'keys_unavailable') },
      now: Date.now,
    });

  let verdict = await verify(cloudflare.audiences);
  const onlyAt: string[] = [];
  if (!verdict.ok && verdict.reason === 'wrong_audience') {
    for (const { name, cloudflare_aud: tags = [] } of apps) {
      const there = await verify(tags);
      if (!there.ok && there.reason === 'wrong_audience') continue;
      onlyAt.push(name);
      verdict = there;
    }
  }
  if (!verdict.ok)
    return failed(`It would be rejected (${verdict.reason}). ${verdict.explanation}`, FIXES[verdict.reason]);

  const { assertion } = verdict;
  const { email } = assertion;
  if (email === undefined)
    return failed(
      'It is valid, but comes from a service token, which names no person.',
      'Give the script a personal token.',
    );
  const domains = cloudflare.allowedDomains;
  if (domains.length > 0 && !domainIsListed(email, domains)) {
    return failed(
      `It is valid, but the domain of ${email} is not among those allowed: ${domains.join(', ')}.`,
      `To let them in, add ${domainOf(email)} to CF_ACCESS_DOMAIN_ALLOW if that is set, or else to allowed_domains.`,
    );
  }
  const place = onlyAt.length > 0 ? `, only at the app ${onlyAt.join(' and ')},` : '';
  const accepted = `It would be accepted for ${email}${place} for another ${duration(assertion.expiresAt - Date.now())}.`;
  if (databaseUsable) return inspect(settings, (db) => checkAccount(typed(db), assertion, email, accepted));
  return warning(`${accepted} Their account could not be looked up.`, 'See what the database check reports.');
}
