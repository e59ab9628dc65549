import type { Middleware } from 'koa';
import { notFound } from '../http/errors/problem.ts';
import { isMachinePath, OPENID_PATHS } from '../http/paths.ts';
import type { Context, Routes, Services } from '../http/services.ts';
import type { Apps } from '../identity/apps/registry.ts';
import { createKeyReader } from '../identity/openid/keys.ts';
import { deviceRoutes } from './device.ts';
import type { Library } from './library/library.ts';
import { confirmLogoutRoute } from './logout.ts';
import { consentRoute } from './mcp/routes.ts';
import { startUpkeep } from './upkeep.ts';

export interface OpenIdProvider {
  /** The protocol's endpoints. Other sites post to them, so they come before the body parser and the CSRF check. */
  endpoints: Middleware;
  close(): Promise<void>;
}

function isNeeded({ all }: Apps): boolean {
  return all.some(({ oidc, mcp }) => oidc || mcp);
}

/** Adds the provider's own forms to `router`. The library is loaded by the first request that an app makes of it. */
export async function createProvider(services: Services, router: Routes): Promise<OpenIdProvider> {
  const keys = createKeyReader(services);
  let loading: Promise<Library> | undefined;
  const library = (): Promise<Library> =>
    (loading ??= import('./library/library.ts').then(({ openLibrary }) => openLibrary(services, keys)));

  deviceRoutes(router, services, library);
  consentRoute(router, services, library);
  confirmLogoutRoute(router, services);

  // The last app may be gone while its logouts are still to be sent.
  const hasLogouts = (await services.db.read('pending_logouts').first('id')) !== undefined;
  let upkeep: ReturnType<typeof startUpkeep> | undefined;
  await services.apps.beforeUse((apps) => {
    if (hasLogouts || isNeeded(apps)) upkeep ??= startUpkeep(services, keys);
  });

  return {
    async endpoints(ctx, next) {
      const { path } = ctx;
      if (!isMachinePath(path) && path !== OPENID_PATHS.authorization && path !== OPENID_PATHS.end_session)
        return next();
      await services.cache.catchUp();
      if (!isNeeded(services.apps.current))
        throw notFound('No app signs in with OpenID here yet. An admin can add one.');
      const { answer } = await import('./endpoints.ts');
      await answer({ services, keys, library: await library() }, ctx as Context);
    },
    close: async () => upkeep?.close(),
  };
}
