import type { Instance } from '../../config/instance/instance.ts';
import { NoInstanceFile, otherSettingsOf, rereadInstance } from '../../config/instance/instance.ts';
import { SettingsError } from '../../config/settings.ts';
import type { Principal } from '../../core/principal.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { guarded, refuseToken } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { appChangesInWords, compareFile, reloadApps } from '../../identity/apps/reload.ts';
import { APPS_PATH, appProblem } from './shared.ts';

function readFile({ settings }: Services): Instance | SettingsError {
  try {
    return rereadInstance(settings);
  } catch (error) {
    if (error instanceof SettingsError) return error;
    throw error;
  }
}

/** The local `file` of `admin/apps/file.njk`: how instance.yaml differs from what is in force here. */
export function fileSection(services: Services): object {
  const { settings, apps } = services;
  const inForce = apps.current.all.filter(({ source }) => source === 'file').map((app) => app.settings);
  const file = readFile(services);
  if (file instanceof SettingsError) {
    const isUnused = inForce.length === 0 && file instanceof NoInstanceFile;
    return isUnused ? {} : { problem: file.message };
  }
  const changes = compareFile(file, { apps: inForce, others: otherSettingsOf(settings) });
  return { apps: appChangesInWords(changes), needRestart: changes.needRestart };
}

export function reloadRoutes(router: Routes, services: Services): void {
  async function reload(ctx: Context, principal: Principal): Promise<void> {
    refuseToken(principal, 'reload the apps');
    const file = readFile(services);
    if (file instanceof SettingsError)
      return redirectWithFlash(ctx, APPS_PATH, 'Nothing was changed: instance.yaml cannot be used.', 'error');
    const outcome = await reloadApps(services, actorOf(services, ctx.req, principal), file);
    if (!outcome.ok) throw appProblem(outcome);
    redirectWithFlash(ctx, APPS_PATH, 'The apps of instance.yaml are in force.');
  }

  router.post('/admin/reload', guarded(services, 'admin', reload));
}
