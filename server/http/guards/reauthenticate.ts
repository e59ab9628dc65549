import type { Principal } from '../../core/principal.ts';
import { MINUTE } from '../../core/time.ts';
import { checkPassword } from '../../identity/passwords/passwords.ts';
import { findUser } from '../../identity/users/users.ts';
import { Problem, rateLimited } from '../errors/problem.ts';
import { formField } from '../request/input.ts';
import type { Context, Services } from '../services.ts';
import { refuseToken } from './guards.ts';

const RECENT = 10 * MINUTE;

/** What a change to how one signs in asks for: the password, nothing more, or a new sign-in first. */
export type Reauthentication = 'password' | 'recent' | 'stale';

/** Pass the result to the `reauthenticate` macro in a form. */
export async function reauthenticationFor(services: Services, principal: Principal): Promise<Reauthentication> {
  const user = await findUser(services.db.read, { id: principal.user.id });
  if (user?.password_hash) return 'password';
  return Math.abs(services.clock() - principal.authenticatedAt) <= RECENT ? 'recent' : 'stale';
}

/** Checks the field `current_password`, or the age of the sign-in. Returns the problem to show beside that field, if any. */
export async function reauthenticate(
  services: Services,
  ctx: Context,
  principal: Principal,
): Promise<Problem | undefined> {
  refuseToken(principal, 'change how you sign in');
  const needed = await reauthenticationFor(services, principal);
  if (needed === 'recent') return undefined;
  if (needed === 'stale') {
    return new Problem(403, 'recent_sign_in_required', 'This needs a sign-in from the last 10 minutes.');
  }
  const { ip } = services.clientOf(ctx.req);
  const checked = await checkPassword(services, principal.user.email, formField(ctx, 'current_password'), ip);
  if (checked.ok) {
    // The change may yet be refused, and the reply still tells that the password was right.
    services.log.info({ email: principal.user.email, address: ip }, 'password confirmed');
    return undefined;
  }
  return checked.reason === 'rate_limited'
    ? rateLimited(checked)
    : new Problem(403, 'wrong_password', 'That is not your current password.');
}
