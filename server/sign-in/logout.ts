import type { Principal } from '../core/principal.ts';
import { clearSessionCookie } from '../http/browser/cookies.ts';
import { browserState, redirectWithFlash } from '../http/browser/state.ts';
import { guarded, refuseToken } from '../http/guards/guards.ts';
import { actorOf, identify } from '../http/guards/visitor.ts';
import { renderPage } from '../http/pages/render.ts';
import { ACCESS_LOGOUT_PATH } from '../http/paths.ts';
import { bearerToken } from '../http/request/bearer.ts';
import type { Context, Routes, Services } from '../http/services.ts';
import { signOut } from '../identity/sessions/sign-out.ts';

export function logoutRoutes(router: Routes, services: Services): void {
  async function leave(ctx: Context, principal: Principal): Promise<void> {
    refuseToken(principal, 'sign out, only be revoked');
    await signOut(services, actorOf(services, ctx.req, principal), principal);
    if (principal.method === 'cloudflare') ctx.redirect(ACCESS_LOGOUT_PATH);
    else redirectWithFlash(ctx, '/login', 'You have signed out.');
  }

  router.get('/logout', async (ctx) => {
    if (await identify(services, ctx.req)) await renderPage(services, ctx, 'sign-in/logout');
    else ctx.redirect('/login');
  });

  router.post(
    '/logout',
    async (ctx, next) => {
      await next();
      if (bearerToken(ctx.req) !== undefined) return;
      // Whether or not a session was left to end, and only once it has ended.
      clearSessionCookie(services, ctx);
      browserState(ctx).pending = undefined;
    },
    guarded(services, 'viewer', leave),
  );

  // The edge answers this path itself. It arrives here only when an Access session is used away from the edge.
  if (services.settings.cloudflare) {
    router.get(ACCESS_LOGOUT_PATH, (ctx) => renderPage(services, ctx, 'sign-in/no-edge'));
  }
}
