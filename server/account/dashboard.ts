import { guarded } from '../http/guards/guards.ts';
import { renderPage } from '../http/pages/render.ts';
import type { Routes, Services } from '../http/services.ts';
import { appsOpenTo } from '../identity/apps/access.ts';
import { setupIsOpen } from '../identity/users/setup-state.ts';

export function dashboardRoutes(router: Routes, services: Services): void {
  router.get(
    '/dashboard',
    guarded(services, 'viewer', async (ctx, principal) => {
      const apps = appsOpenTo(services.apps.current.all, principal, services.clock());
      await renderPage(services, ctx, 'account/dashboard', {
        apps: apps.map(({ name, url }) => ({ name, url, host: new URL(url).host })),
        setupIsOpen: await setupIsOpen(services.db.read),
      });
    }),
  );

  router.get(
    '/auth/me',
    guarded(services, 'viewer', (ctx, { user, method }) => {
      ctx.body = { ...user, method };
    }),
  );
}
