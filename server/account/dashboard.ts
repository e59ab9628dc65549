import type { Principal } from '../core/principal.ts';
import { DAY } from '../core/time.ts';
import { guarded } from '../http/guards/guards.ts';
import { lookOf } from '../http/pages/app-look.ts';
import { renderPage } from '../http/pages/render.ts';
import type { Context, Routes, Services } from '../http/services.ts';
import { appsOpenTo, endOfAccess } from '../identity/apps/access.ts';
import { openRequestCount } from '../identity/apps/requests.ts';
import { hasSecondFactor } from '../identity/factors/second-factor.ts';
import { setupIsOpen } from '../identity/users/setup-state.ts';

/** For so long an admin counts as new. A team that wants no second factor should not be told so for ever. */
const NEW_FOR = 30 * DAY;

/** Undefined once there is nothing left to do. */
async function firstSteps({ settings, db, apps, clock }: Services, { user }: Principal): Promise<object | undefined> {
  if (clock() - Date.parse(user.created_at) > NEW_FOR) return undefined;
  const { cloudflare, google, oidc, mail } = settings;
  const done = {
    wayIn: [cloudflare, google, oidc, mail].some(Boolean),
    secondFactor: await hasSecondFactor(db.read, user.id),
    app: apps.current.all.length > 0,
    team: (await db.read('users').where({ kind: 'person' }).whereNot({ id: user.id }).first('id')) !== undefined,
  };
  return Object.values(done).every(Boolean) ? undefined : done;
}

export function dashboardRoutes(router: Routes, services: Services): void {
  const { db, isServer } = services;
  // Setup closes for good, so a member's dashboard soon needs no query.
  let awaitsSetup = true;

  async function dashboard(ctx: Context, principal: Principal): Promise<void> {
    const apps = appsOpenTo(services.apps.current.all, principal, services.clock());
    const isAdmin = principal.user.role === 'admin';
    if (awaitsSetup && !isAdmin) awaitsSetup = await setupIsOpen(db.read);
    await renderPage(services, ctx, 'account/dashboard', {
      apps: apps.map((app) => ({ ...lookOf(services, app), until: endOfAccess(app, principal, services.clock()) })),
      setupIsOpen: !isAdmin && awaitsSetup,
      steps: isAdmin && isServer && (await firstSteps(services, principal)),
      requests: isAdmin && isServer && (await openRequestCount(db.read)),
    });
  }

  router.get('/dashboard', guarded(services, 'viewer', dashboard));

  router.get(
    '/auth/me',
    guarded(services, 'viewer', (ctx, { user, method }) => {
      ctx.body = { ...user, method };
    }),
  );
}
