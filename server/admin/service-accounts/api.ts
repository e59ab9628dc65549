import { z } from 'zod';
import { creationPosition, pagingFields } from '../../core/paging.ts';
import type { User } from '../../core/user.ts';
import { notFound } from '../../http/errors/problem.ts';
import { refuseToken } from '../../http/guards/guards.ts';
import { jsonInput, queryInput } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { addServiceAccount, listServiceAccounts } from '../../identity/service-accounts/service-accounts.ts';
import { createToken, revokeToken, tokenPageOf } from '../../identity/tokens/tokens.ts';
import { deleteUser, type UserOutcome, updateUser } from '../../identity/users/changes.ts';
import { toUser } from '../../identity/users/users.ts';
import { adminApi } from '../api.ts';
import {
  accountAt,
  accountPatch,
  accountProblem,
  accountsQuery,
  accountTokenProblem,
  appTokenRequest,
  newAccount,
} from './shared.ts';

const PATH = '/api/service-accounts';

const tokensQuery = z.object(pagingFields(creationPosition));

function accountIn(outcome: UserOutcome): User {
  if (outcome.ok) return outcome.user;
  throw accountProblem(outcome.reason);
}

export function serviceAccountApiRoutes(router: Routes, services: Services): void {
  const route = adminApi(router, services, PATH);
  const idAt = async (ctx: Context): Promise<string> => (await accountAt(services, ctx)).id;
  const tokenRequest = appTokenRequest(services);

  route('get', '', (ctx) => listServiceAccounts(services, queryInput(ctx, accountsQuery)));

  route('post', '', async (ctx, actor) => {
    const account = accountIn(await addServiceAccount(services, actor, jsonInput(ctx, newAccount)));
    ctx.status = 201;
    ctx.set('Location', `${PATH}/${account.id}`);
    return account;
  });

  route('get', '/:id', async (ctx) => toUser(await accountAt(services, ctx), services.clock()));

  route('patch', '/:id', async (ctx, actor) =>
    accountIn(await updateUser(services, actor, await idAt(ctx), jsonInput(ctx, accountPatch))),
  );

  route('delete', '/:id', async (ctx, actor) => {
    accountIn(await deleteUser(services, actor, await idAt(ctx)));
    return null;
  });

  route('get', '/:id/tokens', async (ctx) => tokenPageOf(services, await idAt(ctx), queryInput(ctx, tokensQuery)));

  route('post', '/:id/tokens', async (ctx, actor, principal) => {
    refuseToken(principal, 'make a token');
    const created = await createToken(services, actor, await idAt(ctx), jsonInput(ctx, tokenRequest));
    if (!created.ok) throw accountTokenProblem(created.reason);
    ctx.status = 201;
    return { ...created.token, token: created.secret };
  });

  route('delete', '/:id/tokens/:token', async (ctx, actor) => {
    const revoked = await revokeToken(services, actor, ctx.params.token ?? '', await accountAt(services, ctx));
    if (!revoked.ok) throw notFound('It has no such token. It may have been revoked already.');
    return null;
  });
}
