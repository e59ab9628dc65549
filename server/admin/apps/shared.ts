import type { AppProblem } from '../../config/instance/apps.ts';
import { MAX_APPS } from '../../config/instance/schema.ts';
import type { AppSettings } from '../../config/settings.ts';
import type { Principal } from '../../core/principal.ts';
import { notFound, Problem } from '../../http/errors/problem.ts';
import { refuseToken } from '../../http/guards/guards.ts';
import type { Context, Services } from '../../http/services.ts';
import type { App } from '../../identity/apps/app.ts';
import type { AppOutcome, AppRefusal } from '../../identity/apps/changes.ts';
import { panelProblem, resolvedProblem } from '../../identity/apps/panel-limits.ts';

// What the pages and the API about apps share.

export const APPS_PATH = '/admin/apps';

/** `/admin/apps/new` is the form, so an app of that name is reached by another spelling. */
export function appPath({ name }: { name: string }): string {
  return `${APPS_PATH}/${name === 'new' ? 'New' : name}`;
}

/** The app that the path names. Another process may have changed it a moment ago. */
export async function appAt({ apps }: Services, ctx: Context): Promise<App> {
  await apps.refresh();
  const { name } = ctx.params;
  const app = apps.current.byName(name) ?? (name === 'New' ? apps.current.byName('new') : undefined);
  if (!app) throw appProblem({ ok: false, reason: 'not_found' });
  return app;
}

export async function editableAppAt(services: Services, ctx: Context, principal: Principal): Promise<App> {
  refuseToken(principal, 'change an app');
  const app = await appAt(services, ctx);
  if (app.source === 'panel') return app;
  throw new Problem(
    409,
    'managed_by_file',
    `${app.title} is in instance.yaml. Change it there, and run: gatehouse reload`,
  );
}

export function appProblem(refusal: AppRefusal): Problem {
  switch (refusal.reason) {
    case 'name_taken':
    case 'host_taken':
      return new Problem(409, refusal.reason, `The ${refusal.key} ${refusal.problem}`);
    case 'not_found':
      return notFound('There is no such app.');
    case 'token_not_allowed':
      return new Problem(403, refusal.reason, 'A personal token cannot change an app. Sign in to do that.');
    case 'changed_meanwhile':
      return new Problem(
        409,
        refusal.reason,
        'Nothing was saved: someone changed this app in the meantime. Look again.',
      );
    case 'too_many_apps':
      return new Problem(409, refusal.reason, `There are ${MAX_APPS} apps, which is the limit. Delete one first.`);
  }
}

export function mustSucceed(outcome: AppOutcome): void {
  if (!outcome.ok) throw appProblem(outcome);
}

/** What the schema would take from the file, but not from this request. */
export async function problemFromPanel(ctx: Context, app: AppSettings): Promise<AppProblem | undefined> {
  if (app.gate !== false && new URL(app.url).hostname === ctx.hostname.toLowerCase())
    return { key: 'url', problem: 'has the host name at which you reach Gatehouse, and would lock you out.' };
  return panelProblem(app) ?? (await resolvedProblem(app));
}

/** Draws an app's page, with a refusal beside the field that caused it. */
export type ShowApp = (
  ctx: Context,
  app: App,
  locals?: object,
  refusal?: { field: string; problem: Problem },
) => Promise<void>;
