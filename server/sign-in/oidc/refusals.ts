import type { ProviderRefusal } from '../../identity/providers/providers.ts';
import { SESSION_REFUSALS } from '../../identity/sessions/sessions.ts';
import type { ProviderFailure } from './calls.ts';
import type { Provider } from './claims.ts';

export type OidcRefusal = ProviderRefusal | ProviderFailure['reason'] | 'cancelled' | 'attempt_expired';

/** What the login page says. Nothing in it comes from the provider or the request. */
export function refusalSentence({ name, isGoogle }: Provider, reason: OidcRefusal): string {
  return {
    cancelled: `Signing in with ${name} was cancelled.`,
    attempt_expired: 'That sign-in has expired, or began in another browser or at another address. Please try again.',
    unreachable: `We cannot reach ${name} right now. Try again in a moment, or sign in another way.`,
    bad_answer: `Signing in with ${name} did not work. Try again. If it keeps failing, an admin will find the cause in the log.`,
    unverified_address: isGoogle
      ? 'Google vouches only for verified Gmail and Google Workspace addresses, and yours is not one. Sign in another way.'
      : `We got no verified email address from ${name}. Verify yours there, or sign in another way.`,
    domain_not_allowed: `Addresses at your domain are not allowed to sign in with ${name}. Try another account, or ask an admin.`,
    no_account: 'Your address has no account here. Ask an admin to add you.',
    other_subject: `Your address is already linked to a different account at ${name}. An admin can unlink that one.`,
    deactivated: SESSION_REFUSALS.deactivated,
  }[reason];
}
