import { z } from 'zod';
import { creationPosition, pagingFields } from '../../core/paging.ts';
import { hasRole } from '../../core/principal.ts';
import { notFound } from '../../http/errors/problem.ts';
import { guarded, refuseToken } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { jsonInput, queryInput } from '../../http/request/input.ts';
import { NO_SUCH_TOKEN, tokenProblem, tokenRequest } from '../../http/request/new-token.ts';
import type { Routes, Services } from '../../http/services.ts';
import { createToken, revokeToken, tokenPageOf } from '../../identity/tokens/tokens.ts';

const listQuery = z.object(pagingFields(creationPosition));

export function tokenApiRoutes(router: Routes, services: Services): void {
  const request = tokenRequest(services.apps);

  router.get(
    '/auth/tokens',
    guarded(services, 'viewer', async (ctx, { user }) => {
      ctx.body = await tokenPageOf(services, user.id, queryInput(ctx, listQuery));
    }),
  );

  router.post(
    '/auth/tokens',
    guarded(services, 'viewer', async (ctx, principal) => {
      refuseToken(principal, 'make a token');
      const actor = actorOf(services, ctx.req, principal);
      const created = await createToken(services, actor, principal.user.id, jsonInput(ctx, request));
      if (!created.ok) throw tokenProblem(created.reason);
      ctx.status = 201;
      ctx.body = { ...created.token, token: created.secret };
    }),
  );

  router.delete(
    '/auth/tokens/:id',
    guarded(services, 'viewer', async (ctx, principal) => {
      const owner = hasRole(principal.user, 'admin') ? 'anyone' : principal.user;
      const revoked = await revokeToken(services, actorOf(services, ctx.req, principal), ctx.params.id ?? '', owner);
      if (!revoked.ok) throw notFound(NO_SUCH_TOKEN);
      ctx.status = 204;
    }),
  );
}
