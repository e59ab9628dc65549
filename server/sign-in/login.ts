import { identify, visitOf } from '../http/guards/visitor.ts';
import { renderPage } from '../http/pages/render.ts';
import { requestedNext, withNext } from '../http/request/next.ts';
import type { Routes, Services } from '../http/services.ts';
import { setupIsOpen } from '../identity/users/setup-state.ts';
import { ACCESS_REFUSALS } from './cloudflare/access.ts';
import { signInButtons } from './methods.ts';

export function loginRoutes(router: Routes, services: Services): void {
  router.get('/login', async (ctx) => {
    const next = requestedNext(ctx);
    const isAgain = ctx.query.again !== undefined;
    if ((await identify(services, ctx.req)) && next && !isAgain) return ctx.redirect(next);

    const { refusal } = visitOf(services, ctx.req);
    await renderPage(services, ctx, 'sign-in/login', {
      next,
      isAgain,
      buttons: signInButtons(services.settings).map((button) => ({ ...button, href: withNext(button.path, next) })),
      refusal: refusal && ACCESS_REFUSALS[refusal],
      accessIsOn: services.settings.cloudflare !== undefined,
      setupIsOpen: await setupIsOpen(services.db.read),
    });
  });
}
