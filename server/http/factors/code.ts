import { checkCode } from '../../identity/factors/code-check.ts';
import { type Proof, SESSION_REFUSALS } from '../../identity/sessions/sessions.ts';
import { tellOwner } from '../../mail/messages.ts';
import { Problem, rateLimited } from '../errors/problem.ts';
import type { Context, Services } from '../services.ts';

const CODE_REFUSALS = {
  wrong_code: 'That code is wrong, or was used already. Check it, or try the next one.',
  seed_unreadable:
    'This server can no longer check codes from your app. Use a recovery code or a passkey, or ask an admin.',
};

/** Spends a TOTP code or a recovery code, in a browser or the API. Returns the problem with it, if any. */
export async function passCode(
  services: Services,
  ctx: Context,
  proof: Proof,
  code: string,
): Promise<Problem | undefined> {
  const outcome = await checkCode(services, proof, code, services.clientOf(ctx.req).ip);
  if (outcome.ok) {
    const { user, recoveryCodesLeft: left } = outcome;
    if (left !== undefined) tellOwner(services, user, `A recovery code was used to sign in. You have ${left} left.`);
    return undefined;
  }
  if (outcome.reason === 'rate_limited') return rateLimited(outcome);
  if (outcome.reason === 'totp_stopped') {
    const { status, code: name, message, headers } = rateLimited(outcome, 'wrong codes for this account');
    return new Problem(status, name, `${message} Recovery codes and passkeys still work.`, headers);
  }
  if (outcome.reason === 'credentials_changed')
    return new Problem(401, outcome.reason, SESSION_REFUSALS[outcome.reason]);
  if (outcome.reason === 'wrong_code' && outcome.stopsTotpOf) {
    const warning =
      'After too many wrong codes, your authenticator app is stopped for an hour. Whoever typed them has your password or can read your mail.';
    tellOwner(services, outcome.stopsTotpOf, warning);
  }
  return new Problem(401, 'second_factor_required', CODE_REFUSALS[outcome.reason]);
}
