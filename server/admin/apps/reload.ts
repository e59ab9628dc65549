import type { Instance, RereadInstance } from '../../config/instance/instance.ts';
import { NoInstanceFile, otherSettingsOf, rereadInstance } from '../../config/instance/instance.ts';
import { SettingsError } from '../../config/settings.ts';
import type { Principal } from '../../core/principal.ts';
import { sha256 } from '../../core/secrets.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { guarded, refuseToken } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { formField } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { appChangesInWords, compareFile, reloadApps } from '../../identity/apps/reload.ts';
import { APPS_PATH, appProblem } from './shared.ts';

function readFile({ settings }: Services): RereadInstance | SettingsError {
  try {
    return rereadInstance(settings);
  } catch (error) {
    if (error instanceof SettingsError) return error;
    throw error;
  }
}

/** Someone may be typing in the file by the time that the button is pressed. */
function versionOf({ apps }: Instance): string {
  return sha256(JSON.stringify(apps));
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
  return { apps: appChangesInWords(changes), needRestart: changes.needRestart, version: versionOf(file) };
}

export function reloadRoutes(router: Routes, services: Services): void {
  async function reload(ctx: Context, principal: Principal): Promise<void> {
    refuseToken(principal, 'reload the apps');
    const file = readFile(services);
    const refuse = (why: string): void => redirectWithFlash(ctx, APPS_PATH, `Nothing was changed. ${why}`, 'error');
    if (file instanceof SettingsError) return refuse('instance.yaml cannot be used.');
    if (formField(ctx, 'version') !== versionOf(file))
      return refuse('instance.yaml has changed since the page was opened. Look again.');
    const outcome = await reloadApps(services, actorOf(services, ctx.req, principal), file);
    if (!outcome.ok && outcome.reason === 'allow_lost') return refuse(outcome.problem);
    if (!outcome.ok) throw appProblem(outcome);
    // The message travels in a cookie, which holds only so much.
    const [warning, ...more] = outcome.warnings;
    const told = warning ? ` ${warning.slice(0, 300)}${more.length > 0 ? ` So are ${more.length} more.` : ''}` : '';
    redirectWithFlash(ctx, APPS_PATH, `The apps of instance.yaml are in force.${told}`);
  }

  router.post('/admin/reload', guarded(services, 'admin', reload));
}
