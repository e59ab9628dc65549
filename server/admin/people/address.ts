import { z } from 'zod';
import type { Principal } from '../../core/principal.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { guarded, refuseToken } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { renderPage, renderRefusal } from '../../http/pages/render.ts';
import { fieldErrors, formField } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { addressChangeWarnings } from '../../identity/users/addresses.ts';
import { type ChangeRefusal, emailIsTaken, updateUser } from '../../identity/users/changes.ts';
import { emailField } from '../../identity/users/fields.ts';
import { tellOfNewAddress } from '../../mail/messages.ts';
import { personAt, personPath, refusalProblem } from './shared.ts';

const VIEW = 'admin/people/address';
const addressForm = z.object({ email: emailField });

export function addressRoutes(router: Routes, services: Services): void {
  /** Asks for the address, then says what changing to it will do, and only then changes it. */
  async function page(ctx: Context, principal: Principal): Promise<void> {
    refuseToken(principal, 'change an address');
    const person = await personAt(services, ctx);
    if (person.id === principal.user.id) throw refusalProblem('own_address');
    const typed = formField(ctx, 'email');
    const locals = { from: person.email, typed, back: personPath(person), mailIsOn: services.mailer !== undefined };
    const refuse = (reason: ChangeRefusal): Promise<void> =>
      renderRefusal(services, ctx, VIEW, locals, { field: 'email', problem: refusalProblem(reason) });
    if (ctx.method !== 'POST') return renderPage(services, ctx, VIEW, locals);

    const input = addressForm
      .refine(({ email }) => email !== person.email, { path: ['email'], error: 'That is their address already.' })
      .safeParse({ email: typed });
    if (!input.success) return renderPage(services, ctx, VIEW, { ...locals, errors: fieldErrors(input.error) }, 400);
    const { email } = input.data;
    if (await emailIsTaken(services.db.read, email, person.id)) return refuse('email_taken');
    if (formField(ctx, 'from') !== person.email) {
      const warnings = addressChangeWarnings(services.settings, services.apps.current.all, person.email, email);
      return renderPage(services, ctx, VIEW, { ...locals, to: email, warnings });
    }

    const outcome = await updateUser(services, actorOf(services, ctx.req, principal), person.id, { email });
    if (!outcome.ok) return refuse(outcome.reason);
    tellOfNewAddress(services, outcome);
    redirectWithFlash(ctx, personPath(person), `Their address is now ${email}, and they are signed out everywhere.`);
  }

  router.get('/admin/users/:id/address', guarded(services, 'admin', page));
  router.post('/admin/users/:id/address', guarded(services, 'admin', page));
}
