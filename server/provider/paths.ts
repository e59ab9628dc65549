/** A browser visits what is under /oauth/. A machine calls the rest, so one Bypass in Access covers all of that. */
export const PATHS = {
  authorization: '/oauth/authorize',
  end_session: '/oauth/logout',
  code_verification: '/oauth/device',
  token: '/connect/token',
  userinfo: '/connect/userinfo',
  jwks: '/connect/keys',
  revocation: '/connect/revoke',
  introspection: '/connect/introspect',
  device_authorization: '/connect/device',
};

export const CONFIRM_LOGOUT_PATH = '/oauth/logout/confirm';
