import type { Context, Middleware } from 'koa';
import compose from 'koa-compose';
import type { Instance } from './gatehouse.ts';
import { replyWithProblem } from './http/errors/errors.ts';
import { invalidInput } from './http/errors/problem.ts';
import { cloudflareExchange } from './sign-in/cloudflare/exchange.ts';

/** Koa throws for a target in which it sees a malformed host name. */
function pathOf(ctx: Context): string | undefined {
  try {
    return ctx.path ?? undefined;
  } catch {
    return undefined;
  }
}

/** Gatehouse's routes run in its own Koa app, so its session, views, headers and body parser never touch the host's. */
export function hostMiddleware({ services, access, router, app }: Instance): Middleware {
  // The host may guard any path, a /metrics of its own included.
  const exchange = cloudflareExchange(services, access, () => false);
  const runOwnRoutes = compose(app.middleware);
  return async (ctx, next) => {
    const path = pathOf(ctx);
    if (path === undefined)
      return replyWithProblem(services, ctx, invalidInput('The request target must be a path.'), 'json');
    if (router.match(path, ctx.method).path.length === 0) return exchange(ctx, next);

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
