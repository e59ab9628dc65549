import pLimit from 'p-limit';
import type { AppSettings, Settings } from '../../config/settings.ts';
import { inspect } from '../../db/connect.ts';
import { causeOf } from '../../db/failures.ts';
import { typed } from '../../db/query.ts';
import type { UpstreamApp } from '../../http/upstream.ts';
import { groupWarnings, listGroups } from '../../identity/apps/groups.ts';
import { readApps } from '../../identity/apps/registry.ts';
import { appChangesInWords, appliedFile, compareFile } from '../../identity/apps/reload.ts';
import { type Check, findings } from './check.ts';
import { checkOpenId } from './openid.ts';

/** A thousand apps at once would run out of file descriptors, and be blamed for it. */
const AT_ONCE = 50;
/** Not 501, which only says that the app does not know HEAD. */
const FAILING = [500, 502, 503, 504];

async function checkUpstream(app: AppSettings & UpstreamApp): Promise<Check> {
  const { name, upstream, source } = app;
  const { ok, warning, failed } = findings(`app ${name}`);
  if (app.gate === false) return ok('It signs in with OpenID, and has no gate in front.');
  if (!upstream) return ok('It has no upstream: another proxy serves it.');
  const { probeUpstream } = await import('../../http/upstream.ts');
  const probe = await probeUpstream(app, upstream);
  const where = source === 'file' ? 'in instance.yaml' : `at /admin/apps/${name}`;
  const fix = `Start the app, or correct its upstream ${where}.`;

  if (!probe.ok) {
    const detail = `${upstream} cannot be reached: ${probe.cause}.`;
    if (probe.met?.isTrusted !== false) return failed(detail, fix);
    return failed(
      `${detail} Its SHA-256 fingerprint is ${probe.met.certificate.fingerprint256}.`,
      `If that is the app's, ${source === 'file' ? 'name it, or its CA, in upstream_certificate' : 'trust it'} ${where}.`,
    );
  }
  const detail = `${upstream} answers with HTTP ${probe.status}.`;
  if (probe.wantsHost)
    return warning(
      `${detail} It refuses the Host that it is sent.`,
      `Set upstream_host to ${probe.wantsHost} ${where}.`,
    );
  return FAILING.includes(probe.status) ? warning(detail, fix) : ok(detail);
}

/** The apps that a server starting now would have. Without the database, those of the file. */
export async function checkApps(settings: Settings, databaseUsable: boolean): Promise<Check[]> {
  let apps: readonly (AppSettings & UpstreamApp)[] = settings.apps.map((app) => ({ ...app, source: 'file' }));
  let others: Check[] = [];
  let withSecret: string[] | undefined;
  try {
    if (databaseUsable) {
      await inspect(settings, async (knex) => {
        const db = typed(knex);
        const { all, off } = await readApps(db, settings, settings.apps);
        const applied = await appliedFile(db);
        const unapplied = applied && appChangesInWords(compareFile(settings, applied));
        apps = all;
        withSecret = await db('client_secrets').pluck('id');
        others = [
          ...off.map(({ name, why }) =>
            findings(`app ${name} (panel)`).warning(
              `It is off. ${why}`,
              'Delete it at /admin/apps, or remove the cause.',
            ),
          ),
          ...groupWarnings(await listGroups(db, all)).map((text) =>
            findings('groups').warning(text, 'See /admin/groups.'),
          ),
          ...(unapplied
            ? [findings('apps').warning(`instance.yaml is not in force: ${unapplied}.`, 'Run: gatehouse reload')]
            : []),
        ];
      });
    }
  } catch (error) {
    others = [findings('apps').failed(`The panel's apps cannot be read: ${causeOf(error)}.`)];
  }
  return [
    ...(await pLimit(AT_ONCE).map(apps, checkUpstream)),
    ...(await checkOpenId(settings, apps, withSecret)),
    ...others,
  ];
}
