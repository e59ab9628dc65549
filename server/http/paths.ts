/** The same on Gatehouse's own host, in a host app and on a protected app's host. */
export const ASSETS_PATH = '/_gatehouse/assets/';
export const LOGO_PATH = `${ASSETS_PATH}logo`;
export const ACCESS_LOGOUT_PATH = '/cdn-cgi/access/logout';

export function isApiPath(path: string): boolean {
  return /^\/(api|auth\/(tokens?|me|bootstrap)|healthz|readyz|metrics|\.well-known)(\/|$)/.test(path);
}

/** These carry their credentials in a JSON body and set no cookie, so there is nothing to forge across sites. */
export function isCookielessPath(path: string): boolean {
  return path === '/auth/token' || path === '/auth/bootstrap';
}

/** Nothing here depends on who asks. */
export function isAnonymousPath(path: string): boolean {
  return (
    path.startsWith(ASSETS_PATH) ||
    path.startsWith(ICONS_PATH) ||
    isMachinePath(path) ||
    /^\/(healthz|readyz|metrics|favicon\.ico|\.well-known\/jwks\.json)$/.test(path)
  );
}

/** On an app's host, what is Gatehouse's own. */
export const GATE_PATH = '/_gatehouse/';
export const ICONS_PATH = '/_gatehouse/icons/';
export const STEP_UP_PATH = '/login/step-up';

/** Has a session show a second factor, or enrol one, and then go on to `next`. */
export function stepUpPath(next: string, app?: string): string {
  return `${STEP_UP_PATH}?${new URLSearchParams({ ...(app && { app }), next })}`;
}

export function requestAccessPath(app: string): string {
  return `/account/request?app=${app}`;
}

/** Shows the ways in even to someone who is signed in, for an app that asks for a fresh sign-in. */
export function signInAgainPath(next: string): string {
  return `/login?${new URLSearchParams({ again: '1', next })}`;
}

export const DISCOVERY_PATHS = ['/.well-known/openid-configuration', '/.well-known/oauth-authorization-server'];

/** What an app's server calls at the OpenID provider. Access may be bypassed for these, so none asks who is there. */
export function isMachinePath(path: string): boolean {
  return path.startsWith('/connect/') || DISCOVERY_PATHS.includes(path);
}

/** A browser visits what is under /oauth/. A machine calls the rest, so one Bypass in Access covers all of that. */
export const OPENID_PATHS = {
  authorization: '/oauth/authorize',
  end_session: '/oauth/logout',
  code_verification: '/oauth/device',
  token: '/connect/token',
  userinfo: '/connect/userinfo',
  jwks: '/connect/keys',
  revocation: '/connect/revoke',
  introspection: '/connect/introspect',
  device_authorization: '/connect/device',
  registration: '/connect/register',
};

/** Takes a person's answer about an MCP client. */
export const CONSENT_PATH = '/oauth/consent';
/** On the host of an app with `mcp`. */
export const RESOURCE_METADATA_PATH = '/.well-known/oauth-protected-resource';
/** The same document, for a proxy that brings only `GATE_PATH` to the gate. */
export const GATE_METADATA_PATH = `${GATE_PATH}oauth-protected-resource`;
