import type { Principal } from '../../core/principal.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { notFound } from '../../http/errors/problem.ts';
import { guarded, refuseToken } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { confirmedRoute } from '../../http/pages/confirm.ts';
import { renderPage, renderRefusal } from '../../http/pages/render.ts';
import { fieldErrors, formField } from '../../http/request/input.ts';
import { DEFAULT_DAYS, NO_SUCH_TOKEN, tokenProblem, tokenRequest } from '../../http/request/new-token.ts';
import type { Routes, Services } from '../../http/services.ts';
import { appsOpenTo } from '../../identity/apps/access.ts';
import { createToken, revokeToken, tokensOf } from '../../identity/tokens/tokens.ts';

const VIEW = 'account/tokens/list';

export function tokenPageRoutes(router: Routes, services: Services): void {
  const { settings } = services;
  const request = tokenRequest(services.apps);

  async function listing(principal: Principal, values: object = { expires_in_days: DEFAULT_DAYS }): Promise<object> {
    const tokens = await tokensOf(services, principal.user.id);
    const hasEnded = (time: string | null): boolean => time !== null && Date.parse(time) <= services.clock();
    return {
      values,
      tokens: tokens.map((token) => ({ ...token, expired: hasEnded(token.expires_at) })),
      appOptions: appsOpenTo(services.apps.current.gated, principal, services.clock()).map(({ name, title }) => [
        name,
        title,
      ]),
    };
  }

  router.get(
    '/tokens',
    guarded(services, 'viewer', async (ctx, principal) => renderPage(services, ctx, VIEW, await listing(principal))),
  );

  router.post(
    '/tokens',
    guarded(services, 'viewer', async (ctx, principal) => {
      refuseToken(principal, 'make a token');
      const { user } = principal;
      const days = formField(ctx, 'expires_in_days') || DEFAULT_DAYS;
      const values = { name: formField(ctx, 'name'), expires_in_days: days, app: formField(ctx, 'app') || null };
      const input = request.safeParse({ ...values, expires_in_days: days === 'never' ? null : Number(days) });
      if (!input.success)
        return renderPage(
          services,
          ctx,
          VIEW,
          { ...(await listing(principal, values)), errors: fieldErrors(input.error) },
          400,
        );

      const created = await createToken(services, actorOf(services, ctx.req, principal), user.id, input.data);
      if (!created.ok) {
        const problem = tokenProblem(created.reason);
        return renderRefusal(services, ctx, VIEW, await listing(principal, values), { field: 'name', problem });
      }
      // No redirect: the secret would have to wait somewhere for the next page.
      const appUrl = services.apps.current.byName(created.token.app ?? undefined)?.url;
      await renderPage(services, ctx, 'account/tokens/new', { ...created, url: appUrl ?? settings.serverUrl });
    }),
  );

  confirmedRoute(router, services, 'viewer', '/tokens/:id/revoke', async (ctx, { user }) => {
    const token = (await tokensOf(services, user.id)).find(({ id }) => id === ctx.params.id);
    if (!token) throw notFound(NO_SUCH_TOKEN);
    return {
      heading: 'Revoke this token?',
      paragraphs: [`Whatever uses “${token.name}” stops working at once, and that cannot be undone.`],
      button: 'Revoke token',
      back: '/tokens',
      async proceed(actor) {
        if (!(await revokeToken(services, actor, token.id, user)).ok) throw notFound(NO_SUCH_TOKEN);
        redirectWithFlash(ctx, '/tokens', 'The token is revoked.');
      },
    };
  });
}
