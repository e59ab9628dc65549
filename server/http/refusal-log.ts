import type { Context as KoaContext } from 'koa';
import type { Problem } from './problem.ts';
import type { Services } from './services.ts';

/** A stranger can cause these at will, so they go to the log, sparingly, and add no rows. */
const WORTH_A_WARNING = ['cross_origin', 'csrf_token'];

/** Leaves a trace of the refusals that may mean a leaked token or a forged request. */
export function recordRefusal(services: Services, ctx: Pick<KoaContext, 'req' | 'path'>, problem: Problem): void {
  const { req } = ctx;
  const { code: reason } = problem;
  const principal = services.visits.get(req)?.principal;
  if (reason === 'token_not_allowed' && principal) {
    const { method, user } = principal;
    const { address } = services.clientOf(req);
    services.backlog.refused({ action: 'access.denied', method, reason, target: user.email, address });
  } else if (WORTH_A_WARNING.includes(reason)) {
    const { address } = services.clientOf(req);
    services.warnSparingly(reason, { reason, path: ctx.path.slice(0, 200), address }, 'request refused');
  }
}
