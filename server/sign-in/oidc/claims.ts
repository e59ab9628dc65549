import { domainOf, normalizeEmail } from '../../config/addresses.ts';
import type { ProviderSettings, Settings } from '../../config/settings.ts';
import type { ProviderMethod, ProviderPerson } from '../../identity/provider-sign-in.ts';

export type Claims = Readonly<Record<string, unknown>>;

export interface Provider extends ProviderSettings {
  method: ProviderMethod;
  redirectUri: string;
  /** Goes by the issuer, so that `OIDC_ISSUER` is no way around Google's stricter rule. */
  isGoogle: boolean;
}

/** The providers that are on. */
export function providersOf(settings: Settings): Provider[] {
  return (['google', 'oidc'] as const).flatMap((method) => {
    const provider = settings[method];
    if (!provider) return [];
    const { hostname, href } = new URL(provider.issuer);
    const isGoogle =
      hostname === 'accounts.google.com' ||
      (settings.google !== undefined && href === new URL(settings.google.issuer).href);
    return { ...provider, method, isGoogle, redirectUri: `${settings.serverUrl}/auth/${method}/callback` };
  });
}

/** False when these claims leave the question open, and the userinfo endpoint may know more. */
export function settlesAddress(provider: Provider, claims: Claims): boolean {
  return claims.email !== undefined && (claims.email_verified !== undefined || provider.trustEmail);
}

function vouchesFor(provider: Provider, email: string, { email_verified: mark, hd }: Claims): boolean {
  const verified = mark === true || mark === 'true';
  // Anyone can open a Google account on any address, and it stays "verified" after the mailbox has changed hands.
  if (provider.isGoogle) return verified && (domainOf(email) === 'gmail.com' || (typeof hd === 'string' && hd !== ''));
  // Trust fills a silence. It does not overrule a provider that says no.
  return verified || (provider.trustEmail && mark === undefined);
}

export function personFrom(provider: Provider, issuer: string, subject: string, claims: Claims): ProviderPerson {
  const email = typeof claims.email === 'string' ? normalizeEmail(claims.email) : undefined;
  return {
    method: provider.method,
    issuer,
    subject,
    email: email !== undefined && vouchesFor(provider, email, claims) ? email : undefined,
    name: typeof claims.name === 'string' ? claims.name : undefined,
  };
}
