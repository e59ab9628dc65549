import { requestedNext } from '../../http/next.ts';
import { renderPage } from '../../http/pages.ts';
import type { Routes, Services } from '../../http/services.ts';
import { ASK_PATHS, askRoutes } from './ask.ts';
import { linkRoutes } from './follow.ts';

export function emailRoutes(router: Routes, services: Services): void {
  // These two work without mail: admins and the command line hand them out.
  linkRoutes(router, services, 'reset');
  linkRoutes(router, services, 'invitation');

  if (services.mailer) {
    askRoutes(router, services, services.mailer, 'sign-in');
    askRoutes(router, services, services.mailer, 'reset');
    linkRoutes(router, services, 'sign-in');
  } else {
    router.register(ASK_PATHS.reset, ['GET', 'POST'], (ctx) =>
      renderPage(services, ctx, 'sign-in/link-no-mail', { next: requestedNext(ctx) }),
    );
  }
}
