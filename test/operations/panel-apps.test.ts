import { join } from 'node:path';
import test from 'ava';
import { toImage } from '../../server/config/images.ts';
import { loadSettings } from '../../server/config/load.ts';
import { setIcon } from '../../server/identity/apps/changes.ts';
import { writeBackup } from '../../server/operations/backup/backup.ts';
import { restoreBackup } from '../../server/operations/backup/restore.ts';
import { runChecks } from '../../server/operations/doctor/doctor.ts';
import { SVG } from '../support/apps.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { startPanel } from '../support/panel.ts';
import { freshEnv, temporaryFolder } from '../support/workspace.ts';

const KEYS = { JWT_SECRET_KEY: 'panel-jwt-key-'.repeat(3), ENCRYPTION_KEY: 'panel-encryption-key-'.repeat(2) };

test("a restored backup has the panel's apps, icons, grants and requests, and a guest is still one", async (t) => {
  const source = await startPanel(t, { env: KEYS });
  const { addApp, api, grant, services } = source;
  await addApp('wiki', { allow: { groups: ['ops'] }, rules: [{ path: '/admin', allow: { roles: ['admin'] } }] });
  await addApp('notes');
  await setIcon(services, { name: 'test' }, 'wiki', toImage(SVG));
  const { user: kim, browser } = await source.signedIn('kim@example.com');
  await api('PATCH', `/api/users/${kim.id}`, { guest: true, expires_at: '2090-01-01T00:00:00Z' });
  await grant(kim, 'wiki', '2089-01-01T00:00:00Z');
  await browser.submit(await browser.get('/account/request?app=notes'), { reason: 'To read' });

  const file = join(temporaryFolder(t), 'backup');
  await writeBackup(services.settings, file, {});
  const env = await freshEnv(t, { env: KEYS });
  await restoreBackup(loadSettings(env), file, {});
  const restored = await startGatehouse(t, { beside: { ...source, env } });
  const admin = await restored.signIn('root@example.com');
  t.not(restored.services.settings.dataDir, services.settings.dataDir);

  for (const path of ['/api/apps', '/api/apps/wiki/grants', '/api/requests']) {
    const { json } = await admin.get(path);
    t.true(json.items.length > 0, path);
    t.deepEqual(json, (await api('GET', path)).json);
  }
  const reasonAt = async (app, path) =>
    (await admin.get(`/api/apps/${app}/access?user=${kim.id}&path=${path}`)).json.reason;
  t.deepEqual(
    [await reasonAt('wiki', '/'), await reasonAt('wiki', '/admin'), await reasonAt('notes', '/')],
    ['grant', 'rule', 'not_admitted'],
  );
  const icon = /src="([^"]*icons[^"]*)"/.exec((await admin.get('/admin/apps')).text)?.[1];
  t.is((await admin.get(icon)).text, SVG.toString());
});

test("doctor and the metrics cover the panel's apps, and those that are off", async (t) => {
  const METRICS_TOKEN = 'a-token-for-the-metrics-of-panel-apps';
  const { addApp, db, env, url, services, newBrowser } = await startPanel(t, { env: { METRICS_TOKEN } });
  await addApp('wiki', { allow: { groups: ['ops'] } });
  await addApp('notes');
  await db('apps').where({ name: 'notes' }).update({ settings: '{}' });
  await db('state').increment('apps_version');
  await services.apps.refresh();

  const checks = await runChecks(loadSettings({ ...env, SERVER_URL: url }), undefined);
  t.like(Object.fromEntries(checks.map(({ name, status }) => [name, status])), {
    'app wiki': 'ok',
    'app notes (panel)': 'warning',
    groups: 'warning',
  });
  const { text } = await newBrowser().get('/metrics', bearer(METRICS_TOKEN));
  t.deepEqual(text.match(/^gatehouse_apps.*/gm).sort(), [
    'gatehouse_apps{source="file"} 0',
    'gatehouse_apps{source="off"} 1',
    'gatehouse_apps{source="panel"} 1',
  ]);
});

test("the login page names the panel's app that it leads to", async (t) => {
  const { addApp, newBrowser } = await startPanel(t);
  const wiki = await addApp('wiki', { title: 'Team wiki' });
  t.regex(wordsOf(await newBrowser().open(`${wiki}/plan`)), /to open Team wiki/);
});
