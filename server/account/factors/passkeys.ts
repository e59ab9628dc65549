import type { PasskeyRow } from '../../db/tables.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { notFound, Problem } from '../../http/errors/problem.ts';
import { addPasskey, factorProblem, passkeyOptions } from '../../http/factors/enrolment.ts';
import { reauthenticate } from '../../http/guards/reauthenticate.ts';
import { renderPage } from '../../http/pages/render.ts';
import { fieldErrors, formField } from '../../http/request/input.ts';
import { requestedNext, withNext } from '../../http/request/next.ts';
import type { Routes, Services } from '../../http/services.ts';
import { passkeysOf, renamePasskey } from '../../identity/factors/passkeys.ts';
import { nameField } from '../../identity/users/fields.ts';
import { tellOwner } from '../../mail/messages.ts';
import { ACCOUNT_PATH, type FactorRequest, factorPage, onwardOf, removalPage, showForm } from './forms.ts';

const NEW_PATH = '/account/passkeys/new';

export function passkeyAccountRoutes(router: Routes, services: Services): void {
  async function namedPasskey({ ctx, owner }: FactorRequest): Promise<PasskeyRow> {
    const passkey = (await passkeysOf(services.db.read, owner.user.id)).find(({ id }) => id === ctx.params.id);
    if (!passkey) throw notFound('You have no such passkey.');
    return passkey;
  }

  const showNew = (request: FactorRequest): Promise<void> =>
    showForm(services, request, 'account/factors/new-passkey', {});

  // The password is checked here and the challenge vouches for it, so a wrong one leaves no passkey on the device.
  async function begin({ ctx, principal, owner }: FactorRequest): Promise<void> {
    const problem = await reauthenticate(services, ctx, principal);
    if (problem) throw problem;
    ctx.body = await passkeyOptions(services, ctx, owner);
  }

  async function add({ ctx, owner }: FactorRequest): Promise<void> {
    const added = await addPasskey(services, ctx, owner);
    if (added instanceof Problem)
      return redirectWithFlash(ctx, withNext(NEW_PATH, requestedNext(ctx)), added.message, 'error');
    const { recoveryCodes } = added;
    if (recoveryCodes.length === 0) {
      return redirectWithFlash(ctx, ACCOUNT_PATH, 'Added the passkey, and ended your other sessions.');
    }
    await renderPage(services, ctx, 'recovery-codes', { recoveryCodes, onward: onwardOf(ctx), added: true });
  }

  async function showName(request: FactorRequest): Promise<void> {
    await renderPage(services, request.ctx, 'account/factors/rename-passkey', {
      name: (await namedPasskey(request)).name,
    });
  }

  async function rename(request: FactorRequest): Promise<void> {
    const { ctx, owner } = request;
    const passkey = await namedPasskey(request);
    const typed = formField(ctx, 'name');
    const name = nameField.safeParse(typed);
    if (!name.success) {
      return renderPage(
        services,
        ctx,
        'account/factors/rename-passkey',
        { name: typed, errors: fieldErrors(name.error) },
        400,
      );
    }
    if (name.data === passkey.name) return ctx.redirect(ACCOUNT_PATH);
    const outcome = await renamePasskey(services, owner, passkey.id, name.data);
    if (!outcome.ok) throw factorProblem(outcome);
    tellOwner(services, owner.user, `Your passkey "${passkey.name}" was renamed to "${name.data}".`);
    redirectWithFlash(ctx, ACCOUNT_PATH, 'Renamed the passkey.');
  }

  async function remove(request: FactorRequest): Promise<void> {
    const { id, name } = await namedPasskey(request);
    await removalPage(services, request, { passkeyId: id }, `the passkey "${name}"`);
  }

  router.get(NEW_PATH, factorPage(services, showNew));
  router.post(`${NEW_PATH}/options`, factorPage(services, begin));
  router.post(NEW_PATH, factorPage(services, add));
  router.get('/account/passkeys/:id/rename', factorPage(services, showName));
  router.post('/account/passkeys/:id/rename', factorPage(services, rename));
  router.get('/account/passkeys/:id/remove', factorPage(services, remove));
  router.post('/account/passkeys/:id/remove', factorPage(services, remove));
}
