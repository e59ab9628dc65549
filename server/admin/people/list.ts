import { guarded } from '../../http/guards/guards.ts';
import { renderPage } from '../../http/pages/render.ts';
import { wording } from '../../http/pages/wording.ts';
import { queryInput, typedQuery } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { thoseWithSecondFactor } from '../../identity/factors/second-factor.ts';
import { invitationsAreWaiting } from '../../identity/links/invitations.ts';
import { listUsers } from '../../identity/users/search.ts';
import { listLocals, withQuery } from '../lists.ts';
import { EXPORT_PATH, usersFilter } from './export.ts';
import { usersQuery } from './shared.ts';

export function peopleRoutes(router: Routes, services: Services): void {
  const { cloudflare } = services.settings;

  async function list(ctx: Context): Promise<void> {
    const page = await listUsers(services, queryInput(ctx, usersQuery));
    await renderPage(services, ctx, 'admin/people/list', {
      ...wording(services.clock),
      ...listLocals(ctx, usersQuery, page),
      users: page.items,
      secured: await thoseWithSecondFactor(services.db.read, page.items),
      download: services.isServer && withQuery(EXPORT_PATH, typedQuery(ctx, usersFilter)),
      invitationsAreWaiting: await invitationsAreWaiting(services.db.read),
      accessIsOn: cloudflare !== undefined,
    });
  }

  router.get('/admin/users', guarded(services, 'admin', list));
}
