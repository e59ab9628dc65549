import { stringify } from 'yaml';
import { rereadInstance } from '../config/instance/instance.ts';
import { toDocument } from '../config/instance/schema.ts';
import { type Settings, SettingsError } from '../config/settings.ts';
import { counted, listed } from '../core/text.ts';
import { databaseExists, noDatabase } from '../db/connect.ts';
import { toListed } from '../identity/apps/app.ts';
import { accessQuery, explainAccess } from '../identity/apps/check.ts';
import { allowInWords } from '../identity/apps/explain.ts';
import type { CoreWithApps } from '../identity/apps/registry.ts';
import { openRegistry } from '../identity/apps/registry.ts';
import { appChangesInWords, appliedFile, compareFile, reloadApps } from '../identity/apps/reload.ts';
import { makeSecret, SECRET_REFUSALS } from '../identity/openid/secrets.ts';
import { ACTOR, withCore } from './core.ts';
import { asTable, print, remark, UsageError } from './output.ts';

/** With the apps that are in force: the file's as the last start or reload read them, and the panel's. */
export function withApps<T>(settings: Settings, work: (core: CoreWithApps) => Promise<T>): Promise<T> {
  if (!databaseExists(settings)) throw new Error(noDatabase(settings));
  return withCore(settings, async (core) => {
    const applied = await appliedFile(core.db.read);
    const unapplied = applied && appChangesInWords(compareFile(settings, applied));
    if (unapplied) remark(`instance.yaml is not in force: ${unapplied}. Run: gatehouse reload`);
    const apps = await openRegistry({
      ...core,
      settings: { ...settings, apps: [...(applied?.apps ?? settings.apps)] },
    });
    return work({ ...core, apps });
  });
}

export async function reload(settings: Settings): Promise<void> {
  const file = rereadInstance(settings);
  if (!databaseExists(settings)) throw new Error(noDatabase(settings));
  await withCore(settings, async (core) => {
    const apps = await openRegistry(core);
    const outcome = await reloadApps({ ...core, apps }, ACTOR, file);
    if (!outcome.ok && outcome.reason === 'allow_lost') throw new SettingsError(outcome.problem);
    if (!outcome.ok) throw new Error(`The reload was refused: ${outcome.reason}.`);
    print(`Reloaded ${counted(file.apps.length, 'app')}: ${appChangesInWords(outcome) || 'none has changed'}.`);
    if (outcome.needRestart.length > 0) print(`A change to ${listed(outcome.needRestart)} needs a restart.`);
    for (const { name, why } of apps.current.off) remark(`The panel's app ${name} is off. ${why}`);
    for (const warning of [...outcome.warnings, ...settings.warnings]) remark(warning);
  });
}

export function list(settings: Settings, { json }: { json?: boolean }): Promise<void> {
  return withApps(settings, async ({ apps }) => {
    const { all, off } = apps.current;
    for (const { name, why } of off) remark(`The panel's app ${name} is off. ${why}`);
    if (json) return print(JSON.stringify(all.map(toListed), null, 2));
    if (all.length === 0) return remark('There are no apps. Add one at /admin/apps/new, or in instance.yaml.');
    print(
      asTable([
        ['NAME', 'URL', 'SOURCE', 'ADMITS'],
        ...all.map((app) => [app.name, app.url, app.source, allowInWords(app.allow)]),
      ]),
    );
  });
}

export function exportApps(settings: Settings): Promise<void> {
  return withApps(settings, async ({ apps }) => {
    const { all } = apps.current;
    print(stringify({ apps: all.map((app) => toDocument(app.settings)) }, { aliasDuplicateObjects: false }).trimEnd());
    if (all.some(({ id, iconVersion }) => id && iconVersion))
      remark('Icons that were uploaded in the panel are not in this export.');
  });
}

export function check(
  settings: Settings,
  name: string,
  user: string,
  path: string | undefined,
  options: object,
): Promise<void> {
  const { data, error } = accessQuery.safeParse({ user, path, ...options });
  if (error) throw new UsageError(error.issues.map(({ message }) => message).join(' '));
  return withApps(settings, async (core) => {
    const app = core.apps.current.byName(name);
    if (!app) throw new Error(`There is no app named ${JSON.stringify(name)}. Run: gatehouse apps list`);
    const answer = await explainAccess(core, app, user, data);
    if (!answer) throw new Error(`Nobody has the address ${JSON.stringify(user)}. Run: gatehouse users list`);
    print(`${answer.allowed ? 'Allowed' : 'Refused'} (${answer.reason}). ${answer.detail}`);
    if (!answer.allowed) process.exitCode = 1;
  });
}

/** The secret alone goes to standard output, so that a script can take it. */
export function secret(settings: Settings, name: string): Promise<void> {
  return withApps(settings, async (core) => {
    const app = core.apps.current.byName(name);
    if (!app) throw new Error(`There is no app named ${JSON.stringify(name)}. Run: gatehouse apps list`);
    const made = await makeSecret(core, ACTOR, app);
    if (!made.ok) throw new Error(SECRET_REFUSALS[made.reason]);
    remark(`This is the secret of the client ${name}. It is shown once, and any earlier one has stopped working.`);
    print(made.secret);
  });
}
