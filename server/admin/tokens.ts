import { z } from 'zod';
import { confirmedRoute } from '../account/confirm.ts';
import { wording } from '../account/wording.ts';
import { redirectWithFlash } from '../http/browser-state.ts';
import { guarded } from '../http/guards.ts';
import { queryInput } from '../http/input.ts';
import { renderPage } from '../http/pages.ts';
import { notFound } from '../http/problem.ts';
import type { Routes, Services } from '../http/services.ts';
import { findToken, listTokens } from '../identity/directory.ts';
import { creationPosition, pagingFields } from '../identity/paging.ts';
import { revokeToken } from '../identity/tokens.ts';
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
