// Headers in which well-known apps and gates carry an identity. An app may believe one, so no visitor's reaches it.
// The recipes in docs/deploy remove them too. `X-User-Id` and `X-Auth-Token` are absent: they are some apps' own sign-in.

/** In lower case. Every header that starts with one is removed. */
export const IDENTITY_PREFIXES: readonly string[] = [
  'remote-',
  'x-remote-',
  'x-forwarded-',
  'x-webauth-',
  'x-auth-request-',
  'x-authenticated-',
  'x-authentik-',
  'x-pomerium-',
  'x-vouch-',
  'x-token-user-',
  'x-goog-authenticated-user-',
  'x-goog-iap-',
  'x-amzn-oidc-',
  'x-ms-client-principal',
  'tailscale-user-',
  'oidc-claim-',
  'cf-access-',
  'x-gatehouse-',
];

export const IDENTITY_NAMES: readonly string[] = [
  'auth-user',
  'gap-auth',
  'http-remote-user',
  'teleport-jwt-assertion',
  'x-auth-email',
  'x-auth-groups',
  'x-auth-name',
  'x-auth-user',
  'x-auth-username',
  'x-auth-couchdb-roles',
  'x-auth-couchdb-username',
  'x-consumer-username',
  'x-email',
  'x-proxy-roles',
  'x-proxy-user',
  'x-sso-user',
  'x-user',
  'x-user-email',
  'x-user-groups',
  'x-user-name',
  'x-username',
];

const CLAIMS_IDENTITY = new RegExp(`^(?:${IDENTITY_PREFIXES.join('|')}|(?:${IDENTITY_NAMES.join('|')})$)`);

/** Takes a name as `foldHeaderName` gives it. */
export function claimsIdentity(foldedName: string): boolean {
  return CLAIMS_IDENTITY.test(foldedName);
}
