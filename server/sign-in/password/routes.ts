import { z } from 'zod';
import type { UserRow } from '../../db/tables.ts';
import { Problem, rateLimited } from '../../http/errors/problem.ts';
import { renderPage, renderRefusal } from '../../http/pages/render.ts';
import { formField, jsonInput } from '../../http/request/input.ts';
import { hintedEmail, requestedNext, withNext } from '../../http/request/next.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { checkPassword } from '../../identity/passwords/passwords.ts';
import type { Proof } from '../../identity/sessions/sessions.ts';
import { finishApiSignIn, finishSignIn, logFirstFactor, refuseBearer } from '../finish.ts';

const VIEW = 'sign-in/password';
const tokenRequest = z.object({ email: z.string(), password: z.string(), code: z.string().optional() });

export function passwordRoutes(router: Routes, services: Services): void {
  async function prove(ctx: Context, email: string, password: string): Promise<(Proof & { user: UserRow }) | Problem> {
    const checked = await checkPassword(services, email, password, services.clientOf(ctx.req).ip);
    if (checked.ok) return { user: checked.value, method: 'password' };
    if (checked.reason === 'rate_limited') return rateLimited(checked);
    return new Problem(401, 'invalid_credentials', 'That address and password do not match. Check both and try again.');
  }

  /** A sign-in or a refusal leaves its own trace. A failure would leave none, though it tells that the password was right. */
  function traceFailure(ctx: Context, proof: Proof): (error: unknown) => never {
    return (error) => {
      if (!(error instanceof Problem)) logFirstFactor(services, proof, services.clientOf(ctx.req));
      throw error;
    };
  }

  router.get('/login/password', (ctx) => {
    const next = requestedNext(ctx);
    return renderPage(services, ctx, VIEW, { next, email: hintedEmail(next) });
  });

  router.post('/login/password', async (ctx) => {
    refuseBearer(ctx);
    const email = formField(ctx, 'email');
    const next = requestedNext(ctx);
    const proof = await prove(ctx, email, formField(ctx, 'password'));
    if (proof instanceof Problem)
      return renderRefusal(services, ctx, VIEW, { email, next }, { field: 'password', problem: proof });
    const onward = proof.user.weak_password_at === null ? next : withNext('/account/password', next);
    await finishSignIn(services, ctx, proof, onward).catch(traceFailure(ctx, proof));
  });

  router.post('/auth/token', async (ctx) => {
    const { email, password, code } = jsonInput(ctx, tokenRequest);
    const proof = await prove(ctx, email, password);
    if (proof instanceof Problem) throw proof;
    await finishApiSignIn(services, ctx, proof, code).catch(traceFailure(ctx, proof));
  });
}
