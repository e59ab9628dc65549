import { bearerToken } from '../http/bearer.ts';
import { browserSecret, browserState, redirectWithFlash } from '../http/browser-state.ts';
import { setSessionCookie } from '../http/cookies.ts';
import { DEFAULT_NEXT, withNext } from '../http/next.ts';
import { invalidInput } from '../http/problem.ts';
import type { Context, Services } from '../http/services.ts';
import { cookieSession } from '../http/visitor.ts';
import { type AttemptKind, beginAttempt } from '../identity/attempts.ts';
import { dropSession } from '../identity/session-ends.ts';
import { type Proof, type SessionRefusal, startSession } from '../identity/sessions.ts';
import { type Client, MINUTE } from '../identity/types.ts';

export const SECOND_FACTOR_PATH = '/login/second-factor';

/** A sign-in whose first factor has passed. The browser's `pending` names it. */
export const PENDING_SIGN_IN: AttemptKind<{ user: Proof['user']; method: Proof['method']; next?: string }> = {
  purpose: 'second factor',
  lifetime: 10 * MINUTE,
};

export const SESSION_REFUSALS: Record<SessionRefusal, string> = {
  deactivated: 'Your account is deactivated. An admin can activate it again.',
  credentials_changed: 'Your account changed while you were signing in. Please sign in again.',
  second_factor_required:
    'This account has a second factor. Send the code from its authenticator app, or a recovery code, as "code".',
  enrolment_required: 'This account must have a second factor. Sign in with a browser to add one.',
};

/** Ends a sign-in that did not work on the login page, with a sentence that says why. */
export function backToLogin(ctx: Context, sentence: string, next: string | undefined): void {
  redirectWithFlash(ctx, withNext('/login', next), sentence, 'error');
}

/** If no sign-in follows, this is the only sign that someone else has the password or the mailbox. */
export function logFirstFactor({ log }: Services, { user, method }: Proof, { address }: Client): void {
  log.info({ email: user.email, method, address }, 'first factor passed');
}

/**
 * A Bearer request skips the CSRF check, on the promise that it sets no cookie. Call this before looking at a
 * credential, or the refusal would tell a right one from a wrong one.
 */
export function refuseBearer(ctx: Context): void {
  if (bearerToken(ctx.req) !== undefined)
    throw invalidInput('A request with a Bearer header cannot sign a browser in.');
}

/** Starts the session and sets the cookie, or asks for the second factor. Returns where the browser goes now. */
export async function completeSignIn(
  services: Services,
  ctx: Context,
  proof: Proof,
  next: string | undefined,
): Promise<string> {
  refuseBearer(ctx);
  const client = services.clientOf(ctx.req);
  const state = browserState(ctx);
  const outcome = await startSession(services, proof, client);

  if (outcome.ok) {
    const replaced = await cookieSession(services, ctx.req);
    if (replaced && replaced.method !== 'cloudflare') await dropSession(services, replaced);
    state.pending = undefined;
    await setSessionCookie(services, ctx, outcome.principal);
    return next ?? DEFAULT_NEXT;
  }
  if (outcome.reason === 'deactivated' || outcome.reason === 'credentials_changed') {
    state.flash = { kind: 'error', text: SESSION_REFUSALS[outcome.reason] };
    return withNext('/login', next);
  }
  const { id, email, stamp } = proof.user;
  logFirstFactor(services, proof, client);
  const data = { user: { id, email, stamp }, method: proof.method, next };
  state.pending = await beginAttempt(services, PENDING_SIGN_IN, {
    binding: browserSecret(ctx),
    address: client.address,
    data,
  });
  return SECOND_FACTOR_PATH;
}

/** How every way in ends in a browser. */
export async function finishSignIn(
  services: Services,
  ctx: Context,
  proof: Proof,
  next: string | undefined,
): Promise<void> {
  ctx.redirect(await completeSignIn(services, ctx, proof, next));
}
