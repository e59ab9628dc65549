import { guarded } from '../../http/guards/guards.ts';
import { renderPage } from '../../http/pages/render.ts';
import { wording } from '../../http/pages/wording.ts';
import { queryInput } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { listUsers } from '../../identity/users/search.ts';
import { listLocals } from '../lists.ts';
import { usersQuery } from './shared.ts';

export function peopleRoutes(router: Routes, services: Services): void {
  const { cloudflare } = services.settings;

  async function list(ctx: Context): Promise<void> {
    const page = await listUsers(services, queryInput(ctx, usersQuery));
    await renderPage(services, ctx, 'admin/people/list', {
      ...wording(services.clock),
      ...listLocals(ctx, usersQuery, page),
      users: page.items,
      accessIsOn: cloudflare !== undefined,
    });
  }

  router.get('/admin/users', guarded(services, 'admin', list));
}
