import { z } from 'zod';
import { splitList } from '../../config/emails.ts';
import type { Principal } from '../../core/principal.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { guarded } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { renderPage, renderRefusal } from '../../http/pages/render.ts';
import { wording } from '../../http/pages/wording.ts';
import { fieldErrors, formField, queryInput } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { addUser } from '../../identity/users/changes.ts';
import { emailField, groupsField, optionalNameField, roleField } from '../../identity/users/fields.ts';
import { listUsers } from '../../identity/users/search.ts';
import { listLocals } from '../lists.ts';
import { deliverLink } from './actions.ts';
import { personPath, refusalProblem, refuseUndeliverableLink, usersQuery } from './shared.ts';

const INVITE_VIEW = 'admin/people/invite';

const invitation = z.object({ email: emailField, name: optionalNameField, role: roleField, groups: groupsField });

export function peopleRoutes(router: Routes, services: Services): void {
  const { cloudflare, google, oidc, mail } = services.settings;
  const inviteLocals = {
    mailIsOn: mail !== undefined,
    waysWithoutPassword: [cloudflare && 'Access', google?.name, oidc?.name].filter(Boolean),
  };

  async function list(ctx: Context): Promise<void> {
    const page = await listUsers(services, queryInput(ctx, usersQuery));
    await renderPage(services, ctx, 'admin/people/list', {
      ...wording(services.clock),
      ...listLocals(ctx, usersQuery, page),
      users: page.items,
      accessIsOn: cloudflare !== undefined,
    });
  }

  async function invite(ctx: Context, principal: Principal): Promise<void> {
    const values = {
      email: formField(ctx, 'email'),
      name: formField(ctx, 'name'),
      role: formField(ctx, 'role') || 'analyst',
      groups: formField(ctx, 'groups'),
      way: formField(ctx, 'way'),
    };
    const locals = { ...inviteLocals, values };
    const input = invitation.safeParse({ ...values, groups: splitList(values.groups) });
    if (!input.success) {
      return renderPage(services, ctx, INVITE_VIEW, { ...locals, errors: fieldErrors(input.error) }, 400);
    }

    const actor = actorOf(services, ctx.req, principal);
    const needsLink = values.way !== 'provider';
    if (needsLink) refuseUndeliverableLink(services, actor);
    // Someone meant to come through Access or a provider must not find a way around it in their mailbox.
    const added = await addUser(services, actor, { ...input.data, invited: needsLink });
    if (!added.ok) {
      const field = added.reason === 'email_taken' ? 'email' : 'role';
      return renderRefusal(services, ctx, INVITE_VIEW, locals, { field, problem: refusalProblem(added.reason) });
    }
    if (needsLink) return deliverLink(services, ctx, actor, added.user, 'invitation');
    redirectWithFlash(ctx, personPath(added.user), `${added.user.email} is added. No link was made.`);
  }

  router.get('/admin/users', guarded(services, 'admin', list));
  router.get(
    '/admin/invite',
    guarded(services, 'admin', (ctx) =>
      renderPage(services, ctx, INVITE_VIEW, { ...inviteLocals, values: { role: 'analyst' } }),
    ),
  );
  router.post('/admin/invite', guarded(services, 'admin', invite));
}
