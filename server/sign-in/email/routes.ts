import { renderPage } from '../../http/pages/render.ts';
import { requestedNext } from '../../http/request/next.ts';
import type { Routes, Services } from '../../http/services.ts';
import { ASK_PATHS, askRoutes } from './ask.ts';
import { linkRoutes } from './follow.ts';
import { invitedPasskeyRoutes } from './passkey.ts';

export function emailRoutes(router: Routes, services: Services): void {
  // These two work without mail: admins and the command line hand them out.
  linkRoutes(router, services, 'reset');
  linkRoutes(router, services, 'invitation');
  invitedPasskeyRoutes(router, services);

  if (services.mailer) {
    askRoutes(router, services, services.mailer, 'sign-in');
    askRoutes(router, services, services.mailer, 'reset');
    linkRoutes(router, services, 'sign-in');
  } else {
    router.register(ASK_PATHS.reset, ['GET', 'POST'], (ctx) =>
      renderPage(services, ctx, 'sign-in/email/no-mail', { next: requestedNext(ctx) }),
    );
  }
}
