import type { Actor, Principal } from '../core/principal.ts';
import { guarded } from '../http/guards/guards.ts';
import { actorOf } from '../http/guards/visitor.ts';
import type { Context, Routes, Services } from '../http/services.ts';

type Handler = (ctx: Context, actor: Actor, principal: Principal) => Promise<object | null>;

/** Gives a function that adds an admins' route under `prefix`. A handler's result is the reply, and null is a 204. */
export function adminApi(router: Routes, services: Services, prefix: string) {
  return (method: 'get' | 'post' | 'put' | 'patch' | 'delete', path: string, handler: Handler): void => {
    router[method](
      prefix + path,
      guarded(services, 'admin', async (ctx, principal) => {
        ctx.body = await handler(ctx, actorOf(services, ctx.req, principal), principal);
      }),
    );
  };
}
