import { z } from 'zod';
import { Problem, rateLimited } from '../../http/errors/problem.ts';
import { identify } from '../../http/guards/visitor.ts';
import { renderPage, renderRefusal } from '../../http/pages/render.ts';
import { fieldErrors, formField, jsonInput, queryParam } from '../../http/request/input.ts';
import type { Routes, Services } from '../../http/services.ts';
import {
  lookupEmailField,
  newPasswordField,
  optionalNameField,
  passwordIsNoName,
} from '../../identity/users/fields.ts';
import { runSetup, type SetupRefusal, signsInElsewhere } from '../../identity/users/setup.ts';
import { setupIsOpen } from '../../identity/users/setup-state.ts';
import { finishApiSignIn, finishSignIn, refuseBearer } from '../finish.ts';

const VIEW = 'sign-in/setup';

const firstAdminFields = z.object({
  // A missing token is a wrong one.
  token: z.string().trim().default(''),
  email: lookupEmailField,
  name: optionalNameField.optional(),
  password: newPasswordField.optional(),
  code: z.string().optional(),
});

function toProblem(refusal: SetupRefusal): Problem {
  if (refusal.reason === 'rate_limited') return rateLimited(refusal);
  if (refusal.reason === 'bad_email') return new Problem(400, 'invalid_input', `email: ${refusal.detail}`);
  const detail = {
    setup_closed: 'Setup is finished: this server has an admin. Sign in instead.',
    wrong_token: 'That is not the setup token. It is in the link that the server prints when it starts.',
    deactivated: 'That account is deactivated. Choose another address.',
  }[refusal.reason];
  return new Problem(403, refusal.reason, detail);
}

export function setupRoutes(router: Routes, services: Services): void {
  const firstAdmin = firstAdminFields.superRefine(passwordIsNoName(services.settings));

  async function refuseOnceClosed(): Promise<void> {
    if (!(await setupIsOpen(services.db.read))) throw toProblem({ ok: false, reason: 'setup_closed' });
  }

  /** Without a password, the first admin needs another way back in. */
  const passwordIsOptional = Boolean(
    services.settings.cloudflare ?? services.settings.google ?? services.settings.oidc,
  );

  router.get('/setup', async (ctx) => {
    await refuseOnceClosed();
    const user = (await identify(services, ctx.req))?.user;
    const values = { token: queryParam(ctx, 'token'), email: user?.email, name: user?.name };
    await renderPage(services, ctx, VIEW, { values, passwordIsOptional });
  });

  router.post('/setup', async (ctx) => {
    await refuseOnceClosed();
    refuseBearer(ctx);
    const values = {
      token: formField(ctx, 'token') || queryParam(ctx, 'token'),
      email: formField(ctx, 'email'),
      name: formField(ctx, 'name'),
    };
    const password = formField(ctx, 'password');
    const locals = { values, passwordIsOptional };
    const mayGoWithout =
      passwordIsOptional && signsInElsewhere(services.settings, lookupEmailField.safeParse(values.email).data);
    const input = firstAdmin.safeParse({ ...values, password: password === '' && mayGoWithout ? undefined : password });
    if (!input.success) return renderPage(services, ctx, VIEW, { ...locals, errors: fieldErrors(input.error) }, 400);

    const outcome = await runSetup(services, input.data, services.clientOf(ctx.req).ip);
    if (outcome.ok) return finishSignIn(services, ctx, { user: outcome.user, method: 'setup' }, undefined);
    const field = outcome.reason === 'deactivated' || outcome.reason === 'bad_email' ? 'email' : 'token';
    await renderRefusal(services, ctx, VIEW, locals, { field, problem: toProblem(outcome) });
  });

  router.post('/auth/bootstrap', async (ctx) => {
    await refuseOnceClosed();
    const input = jsonInput(ctx, firstAdmin);
    const outcome = await runSetup(services, input, services.clientOf(ctx.req).ip);
    if (!outcome.ok) throw toProblem(outcome);
    const { user, passwordUrl } = outcome;
    await finishApiSignIn(services, ctx, { user, method: 'setup' }, input.code, { password_url: passwordUrl });
  });
}
