import { notFound, type Problem } from '../../http/errors/problem.ts';
import { factorProblem } from '../../http/factors/enrolment.ts';
import { reauthenticate } from '../../http/guards/reauthenticate.ts';
import { renderPage } from '../../http/pages/render.ts';
import type { Routes, Services } from '../../http/services.ts';
import { recoveryCodesLeft, renewRecoveryCodes } from '../../identity/factors/recovery-codes.ts';
import { hasSecondFactor } from '../../identity/factors/second-factor.ts';
import { tellOwner } from '../../mail/messages.ts';
import { ACCOUNT_PATH, type FactorRequest, factorPage, showForm } from './forms.ts';

export function recoveryCodeRoutes(router: Routes, services: Services): void {
  async function ask(request: FactorRequest, problem?: Problem): Promise<void> {
    const { id } = request.owner.user;
    if (!(await hasSecondFactor(services.db.read, id))) {
      throw notFound('Recovery codes come with a passkey or an authenticator app. Add one of those first.');
    }
    const left = await recoveryCodesLeft(services.db.read, id);
    await showForm(services, request, 'account/factors/recovery-codes', { left }, problem);
  }

  async function renew(request: FactorRequest): Promise<void> {
    const { ctx, principal, owner } = request;
    const problem = await reauthenticate(services, ctx, principal);
    if (problem) return ask(request, problem);
    const outcome = await renewRecoveryCodes(services, owner);
    if (!outcome.ok) throw factorProblem(outcome);
    tellOwner(services, owner.user, 'New recovery codes were made for your account. The earlier ones no longer work.');
    const { recoveryCodes } = outcome;
    await renderPage(services, ctx, 'recovery-codes', { recoveryCodes, onward: ACCOUNT_PATH });
  }

  router.get('/account/recovery-codes', factorPage(services, ask));
  router.post('/account/recovery-codes', factorPage(services, renew));
}
