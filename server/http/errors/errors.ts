import type { Context as KoaContext, Middleware } from 'koa';
import { cacheControlFor } from '../browser/security-headers.ts';
import { renderErrorPage } from '../pages/templates.ts';
import { isApiPath } from '../paths.ts';
import type { Context, Routes, Services } from '../services.ts';
import { notFound, PROBLEM_TYPE, Problem, toProblem } from './problem.ts';

type Reply = Pick<Context, 'req' | 'path' | 'status' | 'type' | 'body' | 'set' | 'remove'>;

export function replyWithProblem(services: Services, ctx: Reply, problem: Problem, as: 'json' | 'page'): void {
  recordRefusal(services, ctx, problem);
  ctx.remove('Location');
  ctx.remove('Content-Disposition');
  ctx.set(problem.headers);
  if (as === 'page') ctx.set('Cache-Control', cacheControlFor(ctx.req.headers, true));
  ctx.status = problem.status;
  ctx.type = as === 'json' ? PROBLEM_TYPE : 'html';
  ctx.body = as === 'json' ? JSON.stringify(problem) : renderErrorPage(services.templates, problem);
}

/** Koa's own handler would drop the security headers. */
export function errors(services: Services): Middleware {
  return async (ctx, next) => {
    try {
      await next();
    } catch (error) {
      const json = isApiPath(ctx.path) || Boolean(ctx.is('json'));
      replyWithProblem(services, ctx, toProblem(services, error), json ? 'json' : 'page');
    }
    // The path alone: a query may hold a link's token.
    services.log.debug({ method: ctx.method, path: ctx.path, status: ctx.status }, 'request');
  };
}

/** Answers 404 and 405 before a body is read or a CSRF token asked for. */
export function knownRoutesOnly(router: Routes): Middleware {
  return (ctx, next) => {
    const match = router.match(ctx.path, ctx.method);
    if (match.path.length === 0 || ctx.path.includes('%00')) throw notFound();
    if (match.route) return next();
    const allowed = [...new Set(match.path.flatMap((layer) => layer.methods))].join(', ');
    throw new Problem(405, 'method_not_allowed', `This address takes only ${allowed}.`, { Allow: allowed });
  };
}

/** A stranger can cause these at will, so they go to the log, sparingly, and add no rows. */
const WORTH_A_WARNING = ['cross_origin', 'csrf_token'];

/** Leaves a trace of the refusals that may mean a leaked token or a forged request. */
export function recordRefusal(services: Services, ctx: Pick<KoaContext, 'req' | 'path'>, problem: Problem): void {
  const { req } = ctx;
  const { code: reason } = problem;
  const principal = services.visits.get(req)?.principal;
  if (reason === 'token_not_allowed' && principal) {
    const { method, user } = principal;
    const { ip } = services.clientOf(req);
    services.deferred.refused({ action: 'access.denied', method, reason, target: user.email, ip });
  } else if (WORTH_A_WARNING.includes(reason)) {
    const { ip } = services.clientOf(req);
    services.warnSparingly(reason, { reason, path: ctx.path.slice(0, 200), address: ip }, 'request refused');
  }
}
