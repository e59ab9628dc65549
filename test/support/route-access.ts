import { ASSETS_PATH } from '../../server/http/paths.ts';

/** Who may use each route. A new route fails test/routes.test.ts until it is listed here. */
const ROUTES_BY_ACCESS = {
  anyone: [
    'GET /',
    `GET ${ASSETS_PATH}*`,
    'GET /healthz',
    'GET /readyz',
    'GET /.well-known/jwks.json',
    'GET /cdn-cgi/access/logout',
    'GET /login',
    'GET POST /login/password',
    'GET POST /login/email',
    'GET POST /login/reset',
    'GET /login/email/confirm',
    'GET /login/reset/confirm',
    'GET /login/invitation',
    'POST /login/passkey/options',
    'GET /auth/google/login',
    'GET /auth/oidc/login',
    'POST /auth/token',
  ],
  'any browser': ['POST /login/email/confirm', 'POST /login/reset/confirm', 'POST /login/invitation'],
  'a browser in the middle of signing in': [
    'POST /login/passkey',
    'GET /auth/google/callback',
    'GET /auth/oidc/callback',
    'GET POST /login/second-factor',
    'POST /login/second-factor/passkey',
    'POST /login/second-factor/passkey/options',
    'POST /login/second-factor/new-totp',
    'POST /login/second-factor/new-passkey',
    'POST /login/second-factor/new-passkey/options',
  ],
  'nobody, once there is an admin': ['GET POST /setup', 'POST /auth/bootstrap'],
  'the metrics token': ['GET /metrics'],
  'a session or a token': [
    'GET /dashboard',
    'GET /logout',
    'GET /auth/me',
    'GET /account',
    'POST /account/name',
    'GET POST /account/sessions/end-others',
    'GET POST /account/sessions/:id/end',
    'GET /tokens',
    'GET POST /tokens/:id/revoke',
    'GET /auth/tokens',
    'DELETE /auth/tokens/:id',
  ],
  'a session': [
    'POST /logout',
    'GET /auth/gate',
    'POST /tokens',
    'POST /auth/tokens',
    'POST /account/password',
    'GET POST /account/passkeys/new',
    'POST /account/passkeys/new/options',
    'GET POST /account/passkeys/:id/rename',
    'GET POST /account/passkeys/:id/remove',
    'GET POST /account/totp',
    'GET POST /account/totp/remove',
    'GET POST /account/recovery-codes',
    'GET POST /account/providers/:id/unlink',
  ],
  "an admin's session or token": [
    'GET /admin',
    'GET /admin/users',
    'GET POST /admin/invite',
    'GET POST /admin/users/:id',
    'POST /admin/users/:id/reactivate',
    'GET POST /admin/users/:id/deactivate',
    'GET POST /admin/users/:id/delete',
    'GET POST /admin/users/:id/sign-out',
    'GET POST /admin/users/:id/password-link',
    'GET POST /admin/service-accounts',
    'GET POST /admin/service-accounts/:id',
    'POST /admin/service-accounts/:id/grants',
    'GET POST /admin/service-accounts/:id/grants/:app/end',
    'GET POST /admin/service-accounts/:id/tokens/:token/revoke',
    'GET POST /admin/service-accounts/:id/delete',
    'GET POST /api/service-accounts',
    'GET PATCH DELETE /api/service-accounts/:id',
    'GET /api/service-accounts/:id/tokens',
    'DELETE /api/service-accounts/:id/tokens/:token',
    'GET /admin/tokens',
    'GET POST /admin/tokens/:id/revoke',
    'GET /admin/audit',
    'GET /admin/status',
    'GET POST /api/users',
    'GET PATCH DELETE /api/users/:id',
    'GET DELETE /api/users/:id/sessions',
    'POST /api/users/:id/invite',
    'GET /api/audit',
    'GET /api/audit.csv',
  ],
  "an admin's session": [
    'POST /admin/service-accounts/:id/tokens',
    'POST /api/service-accounts/:id/tokens',
    'GET POST /admin/users/:id/reset-second-factor',
    'GET POST /admin/users/:id/unlink/:link',
  ],
};

/** By "METHOD /path". */
export const ROUTE_ACCESS = new Map(
  Object.entries(ROUTES_BY_ACCESS).flatMap(([access, lines]) =>
    lines.flatMap((line) => {
      const words = line.split(' ');
      return words.slice(0, -1).map((method) => [`${method} ${words.at(-1)}`, access]);
    }),
  ),
);

/** What a running server has registered. `name` is the key in ROUTE_ACCESS. HEAD is left out where GET answers it. */
export function registeredRoutes({ instance }) {
  return instance.router.stack.flatMap(({ path, methods }) =>
    methods
      .filter((method) => method !== 'HEAD' || !methods.includes('GET'))
      .map((method) => ({
        method,
        path,
        name: `${method} ${path.startsWith(ASSETS_PATH) ? `${ASSETS_PATH}*` : path}`,
      })),
  );
}
