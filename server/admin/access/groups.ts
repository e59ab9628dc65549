import { z } from 'zod';
import type { Principal } from '../../core/principal.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { guarded } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { renderPage } from '../../http/pages/render.ts';
import { fieldErrors, formField, isTicked } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { groupWarnings, listGroups, setMembership } from '../../identity/apps/groups.ts';
import { CHANGE_REFUSALS } from '../../identity/users/changes.ts';
import { groupsField, lookupEmailField } from '../../identity/users/fields.ts';
import { MAX_GROUPS } from '../../identity/users/users.ts';
import { appPath } from '../apps/shared.ts';
import { peopleChoices } from '../choices.ts';

const PATH = '/admin/groups';
const VIEW = 'admin/access/groups';

const membership = z.object({ group: groupsField.element, email: lookupEmailField });

export function groupRoutes(router: Routes, services: Services): void {
  async function localsFor(): Promise<object> {
    const groups = await listGroups(services.db.read, services.apps.current.all);
    return {
      groups: groups.map((group) => ({
        ...group,
        apps: group.apps.map((app) => ({ title: app.title, base: appPath(app) })),
      })),
      warnings: groupWarnings(groups),
      people: await peopleChoices(services),
    };
  }

  async function change(ctx: Context, principal: Principal): Promise<void> {
    const values = { group: formField(ctx, 'group').trim(), email: formField(ctx, 'email') };
    const refuse = async (errors: object): Promise<void> =>
      renderPage(services, ctx, VIEW, { ...(await localsFor()), values, errors }, 400);
    const { data, error } = membership.safeParse(values);
    if (error) return refuse(fieldErrors(error));
    const joins = !isTicked(ctx, 'remove');
    const outcome = await setMembership(
      services,
      actorOf(services, ctx.req, principal),
      { email: data.email },
      data.group,
      joins,
    );
    if (outcome.ok)
      return redirectWithFlash(ctx, PATH, `${outcome.user.email} is ${joins ? 'in' : 'not in'} ${data.group}.`);
    const refusals = { ...CHANGE_REFUSALS, too_many_groups: `A person can be in at most ${MAX_GROUPS} groups.` };
    await refuse({ email: refusals[outcome.reason] });
  }

  router.get(
    PATH,
    guarded(services, 'admin', async (ctx) => renderPage(services, ctx, VIEW, await localsFor())),
  );
  router.post(PATH, guarded(services, 'admin', change));
}
