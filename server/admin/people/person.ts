import { z } from 'zod';
import { splitList } from '../../config/emails.ts';
import { DEFAULT_LIMIT } from '../../core/paging.ts';
import type { Principal } from '../../core/principal.ts';
import type { UserRow } from '../../db/tables.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { guarded } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { renderPage, renderRefusal } from '../../http/pages/render.ts';
import { wording } from '../../http/pages/wording.ts';
import { fieldErrors, formField } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { appsOpenTo } from '../../identity/apps/access.ts';
import { personOf } from '../../identity/apps/grants.ts';
import { listAudit } from '../../identity/audit/log.ts';
import { secondFactorsOf } from '../../identity/factors/second-factor.ts';
import { providerLinksOf } from '../../identity/providers/providers.ts';
import { findServiceAccount } from '../../identity/service-accounts/service-accounts.ts';
import { listSessions } from '../../identity/sessions/list.ts';
import { tokensOf } from '../../identity/tokens/tokens.ts';
import { updateUser, versionOf } from '../../identity/users/changes.ts';
import { groupsField, nameField, roleField } from '../../identity/users/fields.ts';
import { domainIsListed } from '../../identity/users/users.ts';
import { describeEntry } from '../audit/wording.ts';
import { serviceAccountPath } from '../service-accounts/pages.ts';
import { orRefuse, personAt, personPath, refusalProblem } from './shared.ts';

const VIEW = 'admin/people/person';
const RECENT_ENTRIES = 10;

const details = z.object({ name: nameField, role: roleField, groups: groupsField });

export function personRoutes(router: Routes, services: Services): void {
  const { db, settings } = services;

  async function localsFor(row: UserRow): Promise<object> {
    const now = services.clock();
    const withGrants = await personOf(db.read, now, row);
    const person = withGrants.user;
    const { all } = services.apps.current;
    const domains = settings.cloudflare?.allowedDomains;
    const activity = await listAudit(services, { user: row.email, limit: RECENT_ENTRIES });
    return {
      ...wording(services.clock),
      person,
      base: personPath(row),
      values: { name: person.name, role: person.role, groups: person.groups.join(', '), version: versionOf(row) },
      apps: all.length > 0 && appsOpenTo(all, withGrants, now),
      access: domains && { admitsDomain: domains.length === 0 || domainIsListed(row.email, domains) },
      hasPassword: row.password_hash !== null,
      mayAskForLinks: settings.mail && (row.password_hash !== null || row.invited_at !== null),
      providers: await providerLinksOf(db.read, row.id),
      factors: await secondFactorsOf(db.read, row.id),
      sessions: await listSessions(services, row.id, { limit: DEFAULT_LIMIT }),
      tokens: await tokensOf(services, row.id),
      entries: activity.items.map((entry) => describeEntry(settings, entry)),
    };
  }

  async function showCurrent(ctx: Context): Promise<void> {
    const refusal = { field: 'form', problem: refusalProblem('changed_meanwhile') };
    await renderRefusal(services, ctx, VIEW, await localsFor(await personAt(services, ctx)), refusal);
  }

  async function save(ctx: Context, principal: Principal): Promise<void> {
    const row = await personAt(services, ctx);
    const values = {
      name: formField(ctx, 'name'),
      role: formField(ctx, 'role') || row.role,
      groups: formField(ctx, 'groups'),
      version: formField(ctx, 'version'),
    };
    if (values.version !== versionOf(row)) return showCurrent(ctx);
    const input = details.safeParse({ ...values, groups: splitList(values.groups) });
    if (!input.success) {
      const locals = { ...(await localsFor(row)), values, errors: fieldErrors(input.error) };
      return renderPage(services, ctx, VIEW, locals, 400);
    }

    const outcome = await updateUser(
      services,
      actorOf(services, ctx.req, principal),
      row.id,
      input.data,
      values.version,
    );
    if (!outcome.ok && outcome.reason === 'changed_meanwhile') return showCurrent(ctx);
    if (!outcome.ok) {
      const refusal = { field: 'role', problem: refusalProblem(outcome.reason) };
      return renderRefusal(services, ctx, VIEW, { ...(await localsFor(row)), values }, refusal);
    }
    const steppedDown = row.id === principal.user.id && outcome.user.role !== 'admin';
    if (steppedDown) redirectWithFlash(ctx, '/dashboard', 'Saved. You are no longer an admin.');
    else redirectWithFlash(ctx, personPath(row), 'Saved. It applies from their next request.');
  }

  async function reactivate(ctx: Context, principal: Principal): Promise<void> {
    const row = await personAt(services, ctx);
    orRefuse(await updateUser(services, actorOf(services, ctx.req, principal), row.id, { active: true }));
    redirectWithFlash(ctx, personPath(row), `${row.email} can sign in again.`);
  }

  router.get(
    '/admin/users/:id',
    guarded(services, 'admin', async (ctx) => {
      // Lists of tokens and of access link every user here.
      const bot = services.isServer && (await findServiceAccount(db.read, ctx.params.id ?? ''));
      if (bot) return ctx.redirect(serviceAccountPath(bot));
      await renderPage(services, ctx, VIEW, await localsFor(await personAt(services, ctx)));
    }),
  );
  router.post('/admin/users/:id', guarded(services, 'admin', save));
  router.post('/admin/users/:id/reactivate', guarded(services, 'admin', reactivate));
}
