import test from 'ava';
import { parse } from 'yaml';
import { wordsOf } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { openStream, startPanel } from '../support/panel.ts';
import { runCommand } from '../support/process.ts';

async function startWithFile(t) {
  const panel = await startPanel(t, { instance: { apps: [] } });
  const env = { ...panel.env, SERVER_URL: panel.url, LOG_LEVEL: 'info' };
  const sources = async () =>
    (await panel.api('GET', '/api/apps')).json.items.map(({ name, source }) => `${name} ${source}`);
  return { ...panel, sources, run: (...args) => runCommand(t, args, { env }) };
}

test('reload applies the file to a running server, and names what needs a restart', async (t) => {
  const { run, writeInstance, keysOf, urlOf, admin, sources, audit } = await startWithFile(t);
  writeInstance({ name: 'Acme', apps: [keysOf('wiki')] });
  t.regex(
    wordsOf(await admin.get('/admin/status')),
    /differs from what is in force: wiki is new.*name needs a restart/,
  );
  t.deepEqual(await sources(), []);
  t.like(await run('reload'), { code: 0, stdout: 'Reloaded 1 app: wiki is new.\nA change to name needs a restart.\n' });
  await eventually(async () => (await admin.open(`${urlOf('wiki')}/`)).json?.headers);
  t.like(await audit('app.created'), [{ actor: 'command line', detail: { source: 'file' } }]);
  t.notRegex(wordsOf(await admin.get('/admin/status')), /wiki is new/);
});

test('a file that is wrong or half written changes nothing and stops nothing', async (t) => {
  const { run, writeInstance, keysOf, urlOf, admin, sources } = await startWithFile(t);
  writeInstance({ apps: [keysOf('wiki')] });
  const list = await admin.get('/admin/apps');
  await admin.submit(list);
  await admin.open(`${urlOf('wiki')}/`);
  const stream = await openStream(t, admin, urlOf('wiki'));
  for (const [index, content] of [
    '',
    'apps:\n  - name: wiki\n    url: "http://wi',
    'apps:\n  - name: wiki\n    allow:\n',
    'aps: []',
  ].entries()) {
    writeInstance(content);
    if (index < 2) t.like(await run('reload'), { code: 2, stdout: '' });
    t.regex(wordsOf(await admin.follow(admin.submit(list))), /Nothing was changed.*instance\.yaml/);
    t.deepEqual(await sources(), ['wiki file']);
  }
  t.false(stream.socket.destroyed || stream.socket.readableEnded);
});

test('the file wins over the panel, and an export moves an app there with its grants', async (t) => {
  const { run, writeInstance, addApp, admin, addUser, grant, sources, confirm, api } = await startWithFile(t);
  await addApp('wiki', { title: 'no', allow: { groups: ['1'] }, rules: [{ path: '/admin', second_factor: true }] });
  await grant(await addUser('ann@example.com'), 'wiki');
  const { json: before } = await api('GET', '/api/apps/wiki');
  const [exported, listed] = await Promise.all([run('apps', 'export'), run('apps', 'list', '--json')]);
  t.deepEqual(JSON.parse(listed.stdout), [before]);
  t.is(parse(exported.stdout).apps.length, 1);
  writeInstance(exported.stdout);
  t.regex((await run('reload')).stderr, /The panel's app wiki is off/);
  t.deepEqual((await api('GET', '/api/apps/wiki')).json, { ...before, source: 'file' });
  t.regex(wordsOf(await admin.get('/admin/apps')), /Off wiki Its name/);

  await confirm('/admin/off-apps/wiki/delete');
  t.deepEqual(await sources(), ['wiki file']);
  const [yes, no] = await Promise.all(
    ['ann', 'root'].map((name) => run('apps', 'check', 'wiki', `${name}@example.com`, '/admin')),
  );
  t.like(yes, { code: 0, stdout: 'Allowed (grant). ann@example.com has a grant for no.\n' });
  t.like(no, {
    code: 1,
    stdout: 'Refused (not_admitted). no admits the group 1, and root@example.com has no grant.\n',
  });
});

test('a stored app that cannot be read is off, and does not stop the start', async (t) => {
  const panel = await startWithFile(t);
  await panel.addApp('wiki');
  await panel.addApp('notes');
  await panel.db('apps').where({ name: 'wiki' }).update({ settings: '{"url":' });
  const { services } = await startGatehouse(t, { beside: panel });
  t.like(services.apps.current, { all: { length: 1, 0: { name: 'notes' } }, off: [{ name: 'wiki' }] });
});
