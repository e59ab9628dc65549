import { Problem } from '../http/problem.ts';
import type { Context, Services } from '../http/services.ts';
import { GATEHOUSE_AUDIENCE, signSessionJwt } from '../identity/session-jwt.ts';
import { type Proof, startSession } from '../identity/sessions.ts';
import { passCode } from './code.ts';
import { logFirstFactor, SESSION_REFUSALS } from './finish.ts';

/** How a way in ends for a program: the session's JWT in the body, and no cookie. */
export async function finishApiSignIn(
  services: Services,
  ctx: Context,
  proof: Proof,
  code: string | undefined,
  more: object = {},
): Promise<void> {
  const client = services.clientOf(ctx.req);
  let outcome = await startSession(services, proof, client);
  if (!outcome.ok && outcome.reason === 'second_factor_required' && code) {
    const problem = await passCode(services, ctx, proof, code);
    if (problem) {
      logFirstFactor(services, proof, client);
      throw problem;
    }
    outcome = await startSession(services, { ...proof, secondFactorPassed: true }, client);
  }
  if (!outcome.ok) {
    if (outcome.reason.endsWith('_required')) logFirstFactor(services, proof, client);
    const reason = outcome.reason === 'enrolment_required' ? 'second_factor_required' : outcome.reason;
    throw new Problem(401, reason, SESSION_REFUSALS[outcome.reason]);
  }
  const { id, email, role } = outcome.principal.user;
  const token = await signSessionJwt(services, outcome.principal, GATEHOUSE_AUDIENCE);
  ctx.body = { access_token: token, token_type: 'bearer', user_id: id, email, role, ...more };
}
