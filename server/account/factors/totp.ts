import { redirectWithFlash } from '../../http/browser/state.ts';
import { notFound, Problem } from '../../http/errors/problem.ts';
import { addTotp, totpOffer } from '../../http/factors/enrolment.ts';
import { reauthenticate, reauthenticationFor } from '../../http/guards/reauthenticate.ts';
import { renderPage } from '../../http/pages/render.ts';
import type { Routes, Services } from '../../http/services.ts';
import { secondFactorsOf } from '../../identity/factors/second-factor.ts';
import { type FactorRequest, factorPage, onwardOf, removalPage, showForm } from './forms.ts';

export function totpAccountRoutes(router: Routes, services: Services): void {
  const hasTotp = async ({ owner }: FactorRequest): Promise<boolean> =>
    (await secondFactorsOf(services.db.read, owner.user.id)).totp;

  async function show(request: FactorRequest, problem?: Problem, field?: string): Promise<void> {
    const { ctx, principal, owner } = request;
    // A seed that could not be confirmed would only clutter the person's app.
    const stale = (await reauthenticationFor(services, principal)) === 'stale';
    const locals = { offer: !stale && (await totpOffer(services, ctx, owner)), replaces: await hasTotp(request) };
    await showForm(services, request, 'account/factors/totp', locals, problem, field);
  }

  async function enrol(request: FactorRequest): Promise<void> {
    const { ctx, principal, owner } = request;
    const problem = await reauthenticate(services, ctx, principal);
    if (problem) return show(request, problem);
    const added = await addTotp(services, ctx, owner);
    if (added instanceof Problem) return show(request, added, 'code');
    if (added.recoveryCodes.length === 0) {
      const done = 'Added the authenticator app, and ended your other sessions. Your recovery codes still work.';
      return redirectWithFlash(ctx, onwardOf(ctx), done);
    }
    const locals = { recoveryCodes: added.recoveryCodes, onward: onwardOf(ctx), added: true };
    await renderPage(services, ctx, 'recovery-codes', locals);
  }

  async function remove(request: FactorRequest): Promise<void> {
    if (!(await hasTotp(request))) throw notFound('You have no authenticator app.');
    await removalPage(services, request, 'totp', 'the authenticator app');
  }

  router.get('/account/totp', factorPage(services, show));
  router.post('/account/totp', factorPage(services, enrol));
  router.get('/account/totp/remove', factorPage(services, remove));
  router.post('/account/totp/remove', factorPage(services, remove));
}
