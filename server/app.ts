import Koa, { type Middleware } from 'koa';
import { csrf } from './http/browser/csrf.ts';
import { securityHeaders } from './http/browser/security-headers.ts';
import { browserSession } from './http/browser/state.ts';
import { errors, knownRoutesOnly } from './http/errors/errors.ts';
import { views } from './http/pages/render.ts';
import { body } from './http/request/body.ts';
import type { Routes, Services } from './http/services.ts';
import type { Access } from './sign-in/cloudflare/access.ts';
import { cloudflareExchange } from './sign-in/cloudflare/exchange.ts';

export function createApp(
  services: Services,
  access: Access | undefined,
  router: Routes,
  openIdEndpoints?: Middleware,
): Koa {
  const app = new Koa();
  // What is left for Koa to report is a visitor who went away, or a download that broke off.
  app.on('error', (err: unknown) => services.warnSparingly('reply', { err }, 'a reply was cut short'));

  app.use(cloudflareExchange(services, access));
  app.use(errors(services));
  app.use(securityHeaders());
  app.use(browserSession(services, app));
  app.use(views(services));
  if (openIdEndpoints) app.use(openIdEndpoints);
  app.use(knownRoutesOnly(router));
  app.use(body(router));
  app.use(csrf());
  app.use(router.routes());
  return app;
}
