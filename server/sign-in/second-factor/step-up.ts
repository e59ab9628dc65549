import type { RouterMiddleware } from '@koa/router';
import type { Principal } from '../../core/principal.ts';
import type { SessionMethod, UserRow } from '../../db/tables.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import type { Problem } from '../../http/errors/problem.ts';
import { passCode } from '../../http/factors/code.ts';
import { factorProblem } from '../../http/factors/enrolment.ts';
import { askedBrowser, PASSKEY_REFUSALS, postedAnswer } from '../../http/factors/passkey-form.ts';
import { guarded, refuseToken } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { renderPage, renderRefusal } from '../../http/pages/render.ts';
import { STEP_UP_PATH, stepUpPath } from '../../http/paths.ts';
import { formField } from '../../http/request/input.ts';
import { DEFAULT_NEXT, requestedNext } from '../../http/request/next.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { askForPasskey, checkPasskey } from '../../identity/factors/passkey-check.ts';
import { secondFactorsOf } from '../../identity/factors/second-factor.ts';
import { stepUp } from '../../identity/sessions/sessions.ts';
import { findUser } from '../../identity/users/users.ts';

const VIEW = 'sign-in/second-factor/step-up';

interface Request {
  ctx: Context;
  principal: Principal;
  user: UserRow;
  next: string;
}

/** A session that has shown no second factor, such as one from Access, shows one here for an app that asks. */
export function stepUpRoutes(router: Routes, services: Services): void {
  const step = (handler: (request: Request) => Promise<void>): RouterMiddleware =>
    guarded(services, 'viewer', async (ctx, principal) => {
      refuseToken(principal, 'show a second factor');
      const user = await findUser(services.db.read, { id: principal.user.id });
      if (!user) throw factorProblem({ reason: 'credentials_changed' });
      await handler({ ctx, principal, user, next: requestedNext(ctx) ?? DEFAULT_NEXT });
    });

  async function show({ ctx, user, next }: Request, problem?: Problem): Promise<void> {
    const locals = { next, factors: await secondFactorsOf(services.db.read, user.id) };
    if (problem) await renderRefusal(services, ctx, VIEW, locals, { field: 'code', problem });
    else await renderPage(services, ctx, VIEW, locals);
  }

  async function finish({ ctx, principal, user, next }: Request): Promise<void> {
    const isRecorded = await stepUp(services, actorOf(services, ctx.req, principal), principal.credentialId, user);
    if (!isRecorded) throw factorProblem({ reason: 'credentials_changed' });
    ctx.redirect(next);
  }

  async function withCode(request: Request): Promise<void> {
    const { ctx, principal, user } = request;
    const proof = { user, method: principal.method as SessionMethod };
    const problem = await passCode(services, ctx, proof, formField(ctx, 'code'));
    await (problem ? show(request, problem) : finish(request));
  }

  async function withPasskey(request: Request): Promise<void> {
    const { ctx, user, next } = request;
    const checked = await checkPasskey(services, askedBrowser(services, ctx, user.id), postedAnswer(ctx));
    if (checked.ok) await finish(request);
    else redirectWithFlash(ctx, stepUpPath(next), PASSKEY_REFUSALS[checked.reason], 'error');
  }

  router.get(
    STEP_UP_PATH,
    step(async (request) =>
      request.principal.hasShownSecondFactor ? request.ctx.redirect(request.next) : show(request),
    ),
  );
  router.post(STEP_UP_PATH, step(withCode));
  router.post(`${STEP_UP_PATH}/passkey`, step(withPasskey));
  router.post(
    `${STEP_UP_PATH}/passkey/options`,
    step(async ({ ctx, user }) => {
      ctx.body = await askForPasskey(services, askedBrowser(services, ctx, user.id));
    }),
  );
}
