import { compactVerify } from 'jose/jws/compact/verify';
import { decodeJwt } from 'jose/jwt/decode';
import { importJWK } from 'jose/key/import';
import type { Principal } from '../core/principal.ts';
import { clearSessionCookie } from '../http/browser/cookies.ts';
import { browserState, redirectWithFlash } from '../http/browser/state.ts';
import { guarded, refuseToken } from '../http/guards/guards.ts';
import { actorOf, identify } from '../http/guards/visitor.ts';
import { renderPage } from '../http/pages/render.ts';
import { ACCESS_LOGOUT_PATH } from '../http/paths.ts';
import { bearerToken } from '../http/request/bearer.ts';
import type { Context, Routes, Services } from '../http/services.ts';
import { recordFailure } from '../identity/openid/failures.ts';
import { sidOf } from '../identity/openid/sign-ins.ts';
import { signOut } from '../identity/sessions/sign-out.ts';
import { isListed, type OpenIdApp, openIdApp } from './open-id-apps.ts';
import type { ProviderParts } from './parts.ts';

const CONFIRM_LOGOUT_PATH = '/oauth/logout/confirm';

// Not the library's logout, which ends a session of its own and refuses to go on for an unlisted return address.

function claimsIn(hint: string | null): { aud?: unknown; sid?: unknown; iss?: unknown } {
  try {
    return decodeJwt(hint ?? '');
  } catch {
    return {};
  }
}

/** Where the app wants the person back, if that address is listed for it. */
function returnAddress(app: OpenIdApp | undefined, params: URLSearchParams): string | undefined {
  const uri = params.get('post_logout_redirect_uri');
  if (!app || !uri || !isListed(app, 'post_logout_redirect_uris', uri)) return undefined;
  const url = new URL(uri);
  const state = params.get('state');
  if (state) url.searchParams.set('state', state);
  return url.href;
}

/** An ID token that has expired still shows which session it was for. */
async function isForSession(
  { services, keys }: ProviderParts,
  hint: string,
  app: OpenIdApp,
  principal: Principal,
): Promise<boolean> {
  const { aud, sid, iss } = claimsIn(hint);
  if (aud !== app.name || iss !== services.settings.serverUrl || typeof sid !== 'string') return false;
  const published = await keys();
  const isOurs = await compactVerify(
    hint,
    ({ kid, typ }) => {
      const { kty, n, e } = published.find((key) => key.kid === kid && typ !== 'logout+jwt') ?? {};
      return importJWK({ kty, n, e }, 'RS256');
    },
    { algorithms: ['RS256'] },
  ).catch(() => undefined);
  if (!isOurs) return false;
  const { credentialId, user } = principal;
  const takenOver = services.db.read('app_sign_ins').where({ user_id: user.id, session_id: credentialId, sid });
  return sid === sidOf(credentialId, app.name) || (await takenOver.first('id')) !== undefined;
}

async function leave(
  services: Services,
  ctx: Context,
  principal: Principal | undefined,
  back: string | undefined,
): Promise<void> {
  if (principal) {
    await signOut(services, actorOf(services, ctx.req, principal), principal);
  }
  if (principal && bearerToken(ctx.req) === undefined) {
    clearSessionCookie(services, ctx);
    browserState(ctx).pending = undefined;
  }
  // Access's own page comes last, and leads nowhere else: with its cookie left in place, nobody would be signed out.
  if (principal?.method === 'cloudflare') ctx.redirect(ACCESS_LOGOUT_PATH);
  else if (back) ctx.redirect(back);
  else redirectWithFlash(ctx, '/login', 'You have signed out.');
}

/** `/oauth/logout`. Any site can link here, so it asks first unless the hint shows that the app is asking. */
export async function logout(parts: ProviderParts, ctx: Context, params: URLSearchParams): Promise<void> {
  const { services } = parts;
  const principal = await identify(services, ctx.req);
  if (principal) refuseToken(principal, 'sign out, only be revoked');
  const hint = params.get('id_token_hint');
  const app = openIdApp(services, params.get('client_id') || claimsIn(hint).aud);
  const back = returnAddress(app, params);
  const wanted = params.get('post_logout_redirect_uri');
  if (app && wanted && !back)
    recordFailure(services, app.name, 'unlisted_logout_redirect', wanted, principal?.user.email);

  if (!principal || (hint && app && (await isForSession(parts, hint, app, principal))))
    return leave(services, ctx, principal, back);
  const carried = back && {
    client_id: app?.name ?? '',
    post_logout_redirect_uri: wanted ?? '',
    state: params.get('state') ?? '',
  };
  const logoutPath = carried ? `${CONFIRM_LOGOUT_PATH}?${new URLSearchParams(carried)}` : CONFIRM_LOGOUT_PATH;
  await renderPage(services, ctx, 'sign-in/logout', { logoutPath });
}

export function confirmLogoutRoute(router: Routes, services: Services): void {
  router.post(
    CONFIRM_LOGOUT_PATH,
    guarded(services, 'viewer', (ctx, principal) => {
      refuseToken(principal, 'sign out, only be revoked');
      const params = new URLSearchParams(ctx.querystring);
      return leave(services, ctx, principal, returnAddress(openIdApp(services, params.get('client_id')), params));
    }),
  );
}
