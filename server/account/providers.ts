import { redirectWithFlash } from '../http/browser/state.ts';
import { notFound, type Problem } from '../http/errors/problem.ts';
import { reauthenticate } from '../http/guards/reauthenticate.ts';
import { actorOf } from '../http/guards/visitor.ts';
import { methodNames } from '../http/pages/templates.ts';
import type { Routes, Services } from '../http/services.ts';
import { providerLinksOf, unlinkProvider } from '../identity/providers/providers.ts';
import { tellOwner } from '../mail/messages.ts';
import { ACCOUNT_PATH, type FactorRequest, factorPage, showForm } from './factors/forms.ts';

const PATH = '/account/providers/:id/unlink';
const GONE = 'That account is not linked to yours.';

export function ownProviderRoutes(router: Routes, services: Services): void {
  async function unlink(request: FactorRequest): Promise<void> {
    const { ctx, principal } = request;
    const { user } = principal;
    const link = (await providerLinksOf(services.db.read, user.id)).find(({ id }) => id === ctx.params.id);
    if (!link) throw notFound(GONE);
    const provider = methodNames(services.settings)[link.method];
    const ask = (problem?: Problem) => showForm(services, request, 'account/unlink-provider', { provider }, problem);
    if (ctx.method !== 'POST') return ask();

    const problem = await reauthenticate(services, ctx, principal);
    if (problem) return ask(problem);
    if (!(await unlinkProvider(services, actorOf(services, ctx.req, principal), user.id, link.id)).ok)
      throw notFound(GONE);
    tellOwner(services, user, `Someone signed in as you unlinked your ${provider} account.`);
    redirectWithFlash(ctx, ACCOUNT_PATH, `${provider} is unlinked.`);
  }

  router.get(PATH, factorPage(services, unlink));
  router.post(PATH, factorPage(services, unlink));
}
