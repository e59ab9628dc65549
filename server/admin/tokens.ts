import { z } from 'zod';
import { creationPosition, pagingFields } from '../core/paging.ts';
import { redirectWithFlash } from '../http/browser/state.ts';
import { notFound } from '../http/errors/problem.ts';
import { guarded } from '../http/guards/guards.ts';
import { confirmedRoute } from '../http/pages/confirm.ts';
import { renderPage } from '../http/pages/render.ts';
import { wording } from '../http/pages/wording.ts';
import { queryInput } from '../http/request/input.ts';
import type { Routes, Services } from '../http/services.ts';
import { findToken, listTokens } from '../identity/tokens/search.ts';
import { revokeToken } from '../identity/tokens/tokens.ts';
import { listLocals, searchField } from './lists.ts';

const PATH = '/admin/tokens';
const GONE = 'There is no such token. It may have been revoked already.';

const tokensQuery = z.object({ q: searchField, ...pagingFields(creationPosition) });

export function adminTokenRoutes(router: Routes, services: Services): void {
  router.get(
    PATH,
    guarded(services, 'admin', async (ctx) => {
      const page = await listTokens(services, queryInput(ctx, tokensQuery));
      const locals = { ...wording(services.clock), ...listLocals(ctx, tokensQuery, page), tokens: page.items };
      await renderPage(services, ctx, 'admin/tokens', locals);
    }),
  );

  confirmedRoute(router, services, 'admin', `${PATH}/:id/revoke`, async (ctx) => {
    const token = await findToken(services, ctx.params.id ?? '');
    if (!token) throw notFound(GONE);
    return {
      heading: `Revoke “${token.name}”?`,
      paragraphs: [`This token belongs to ${token.owner.email}. Whatever uses it stops working at once, for good.`],
      button: 'Revoke',
      back: PATH,
      async proceed(actor) {
        if (!(await revokeToken(services, actor, token.id, 'anyone')).ok) throw notFound(GONE);
        redirectWithFlash(ctx, PATH, `The token of ${token.owner.email} is revoked.`);
      },
    };
  });
}
