import type { Middleware } from 'koa';
import compose from 'koa-compose';
import type { Instance } from './gatehouse.ts';
import { cloudflareExchange } from './sign-in/cloudflare/exchange.ts';

/** Gatehouse's routes run in its own Koa app, so its session, views, headers and body parser never touch the host's. */
export function hostMiddleware({ services, access, router, app }: Instance): Middleware {
  // The host may guard any path, a /metrics of its own included.
  const exchange = cloudflareExchange(services, access, () => false);
  const runOwnRoutes = compose(app.middleware);
  return async (ctx, next) => {
    if (router.match(ctx.path, ctx.method).path.length === 0) return exchange(ctx, next);

    const own = app.createContext(ctx.req, ctx.res);
    // A body parser ahead of Gatehouse has already drained the stream.
    if (ctx.req.readableEnded) own.request.body = ctx.request.body ?? {};
    await runOwnRoutes(own);
    // The host sends the reply, so that its own logging and compression still see it.
    const { status, body } = own;
    ctx.body = body;
    ctx.status = status;
  };
}
