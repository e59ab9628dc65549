import { guarded, refuseToken } from '../http/guards.ts';
import { jsonInput, queryParam } from '../http/input.ts';
import { invalidInput, notFound } from '../http/problem.ts';
import type { Context, Routes, Services } from '../http/services.ts';
import { actorOf } from '../http/visitor.ts';
import { createToken, revokeToken, type Token, tokensOf } from '../identity/tokens.ts';
import { hasRole } from '../identity/users.ts';
import { NO_SUCH_TOKEN, tokenProblem, tokenRequest } from './token-request.ts';

/** A cursor is a place in the order, not a token, so that revoking the last one of a page loses nothing. */
function pageOf(ctx: Context, tokens: Token[]): { items: Token[]; next_cursor: string | null } {
  const limit = Number(queryParam(ctx, 'limit') ?? 50);
  if (!Number.isInteger(limit) || limit < 1 || limit > 500) throw invalidInput('"limit" must be from 1 to 500.');
  const cursor = queryParam(ctx, 'cursor');
  const [, time, id = ''] = /^(\d+)_([0-9a-f]+)$/.exec(cursor ?? '') ?? [];
  if (cursor && !time) throw invalidInput('"cursor" must be the next_cursor of an earlier page.');

  const rest = tokens.filter((token) => {
    const age = Number(time) - Date.parse(token.created_at);
    return !cursor || age > 0 || (age === 0 && token.id > id);
  });
  const last = rest.length > limit ? rest[limit - 1] : undefined;
  return { items: rest.slice(0, limit), next_cursor: last ? `${Date.parse(last.created_at)}_${last.id}` : null };
}

export function tokenApiRoutes(router: Routes, services: Services): void {
  const request = tokenRequest(services.settings);

  router.get(
    '/auth/tokens',
    guarded(services, 'viewer', async (ctx, { user }) => {
      ctx.body = pageOf(ctx, await tokensOf(services, user.id));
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
