import { randomBytes, X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { send } from '../support/browser.ts';
import { checkPage, openChromium } from '../support/chromium.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { startProcess } from '../support/process.ts';
import { PROXIES, startPasted } from '../support/proxies.ts';
import { startGitServer, startNodeRed, startRadicale, startSyncthing } from '../support/real-apps.ts';
import { basic } from '../support/ways.ts';
import { temporaryFolder } from '../support/workspace.ts';

const props = [{ p: 'payload', v: 'through the gate', vt: 'str' }];
const FLOWS = [
  { id: 'tab', type: 'tab', label: 'Flow' },
  { id: 'press', type: 'inject', z: 'tab', name: 'Press', props, repeat: '', x: 200, y: 80, wires: [['show']] },
  { id: 'show', type: 'debug', z: 'tab', active: true, tosidebar: true, x: 420, y: 80, wires: [] },
];

// Debian's python3-caldav, which sends its password only after a challenge.
const CALENDAR_CLIENT = `
import caldav, datetime, socket, sys
look_up = socket.getaddrinfo
socket.getaddrinfo = lambda _name, *rest: look_up('127.0.0.1', *rest)
me = caldav.DAVClient(sys.argv[1], username='anything', password=sys.stdin.read()).principal()
calendar = me.make_calendar(name='Work', cal_id='work')
calendar.save_event(dtstart=datetime.datetime(2030, 1, 1, 9), dtend=datetime.datetime(2030, 1, 1, 10), summary='Pay review')
print(me.url.path, [event.vobject_instance.vevent.summary.value for event in calendar.events()])
`;

async function signIn(page, email) {
  await page.getByRole('link', { name: 'Sign in with Email & Password' }).click();
  await page.getByLabel('Email').fill(email);
  await page.getByLabel('Password', { exact: true }).fill(PASSWORD);
  await page.getByRole('button', { name: 'Sign in', exact: true }).click();
}

async function run(t, program, args, options) {
  const started = startProcess(t, program, args, options);
  return { code: await started.exited, stdout: started.stdout, stderr: started.stderr };
}

test('Node-RED: a flow is deployed, and its messages come back over the WebSocket, behind each proxy', async (t) => {
  const [nodeRed, { browser }] = await Promise.all([startNodeRed(t, FLOWS), openChromium(t)]);
  for (const proxy of Object.keys(PROXIES)) {
    const gate = await startPasted(t, proxy, [{ name: 'flows', host: 'flows.one.test', port: nodeRed.port }]);
    t.is((await send(`${gate.urls.flows}/flows`)).status, 401, proxy);
    const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
    await page.goto(gate.urls.flows);
    await signIn(page, 'root@example.com');

    await page.locator('#show').dblclick();
    await page.locator('#node-input-name').fill(proxy);
    await page.locator('#node-dialog-ok').click();
    await page.locator('#red-ui-header-button-deploy:not(.disabled)').click();
    await page.getByText('Successfully deployed').waitFor();
    t.is(nodeRed.savedFlows().find(({ id }) => id === 'show').name, proxy);

    await page.locator('#press .red-ui-flow-node-button-button').click();
    await page.locator('.red-ui-debug-msg', { hasText: 'through the gate' }).waitFor({ state: 'attached' });
    await page.close();
  }
});

test("Syncthing: its page leads an admin through the app's own certificate and Host check", async (t) => {
  const [syncthing, { page }] = await Promise.all([startSyncthing(t), openChromium(t)]);
  const upstream = `https://127.0.0.1:${syncthing.port}`;
  const gate = await startPasted(t, 'the built-in proxy', [{ name: 'sync', host: 'sync.one.test', upstream }]);
  await page.goto(gate.urls.sync);
  await signIn(page, 'root@example.com');
  await page.getByRole('heading', { name: 'The app is not answering' }).waitFor();

  await page.goto(`${gate.auth}/admin/apps/sync`);
  await page.getByText('its certificate is self-signed').waitFor();
  await page.getByText(new X509Certificate(syncthing.certificate).fingerprint256).waitFor();
  await page.locator('summary', { hasText: 'nginx' }).click();
  await checkPage(t, page, 'app-with-an-unknown-certificate');
  await page.getByRole('button', { name: 'Trust this certificate' }).click();
  const host = `localhost:${syncthing.port}`;
  await page.getByText(`It refuses the Host that it is sent, and takes ${host}`).waitFor();
  await page.getByRole('link', { name: 'Edit the app' }).click();
  await page.getByText('For apps that need more').click();
  await page.getByLabel('Host to send it').fill(host);
  await page.getByRole('button', { name: 'Review changes' }).click();
  await page.getByRole('button', { name: 'Save' }).click();
  await page.getByText('answers with HTTP 200').waitFor();

  // Saving a setting takes Syncthing's CSRF cookie, and its API.
  await page.goto(gate.urls.sync);
  await page.getByText('Actions').click();
  await page.locator('.dropdown-menu').getByText('Settings', { exact: true }).click();
  await page.locator('#DeviceName').fill('Behind the gate');
  await page.locator('#settings').getByRole('button', { name: 'Save' }).click();
  await page.locator('.navbar-text', { hasText: 'Behind the gate' }).waitFor();
  t.is((await send(`${gate.urls.sync}/rest/system/status`)).status, 401);
});

for (const proxy of Object.keys(PROXIES)) {
  test(`Radicale behind ${proxy}: a calendar client signs in with a token, and nobody reads another's calendar`, async (t) => {
    const { port } = await startRadicale(t);
    const headers = { 'X-Remote-User': 'username' };
    const gate = await startPasted(t, proxy, [{ name: 'calendar', host: 'calendar.one.test', port, headers }]);
    const { calendar } = gate.urls;
    const ada = await gate.tokenFor(await gate.addUser('ada@example.com'), 'calendar');
    const bob = await gate.tokenFor(await gate.addUser('bob@example.com'), 'calendar');

    const client = await run(t, '/usr/bin/python3', ['-c', CALENDAR_CLIENT, calendar], { input: ada });
    t.like(client, { code: 0, stdout: "/ada/ ['Pay review']\n" }, client.stderr);
    t.regex((await send(`${calendar}/ada/work/`, { headers: basic('any', ada) })).text, /Pay review/);
    for (const name of ['X-Remote-User', 'X_Remote_User']) {
      t.is(
        (await send(`${calendar}/ada/work/`, { headers: { ...basic('any', bob), [name]: 'ada' } })).status,
        403,
        name,
      );
      t.is((await send(`${calendar}/ada/work/`, { headers: { [name]: 'ada' } })).status, 401, name);
    }
  });

  test(`git behind ${proxy}: clone and push with a token as the password`, async (t) => {
    const server = await startGitServer(t);
    const gate = await startPasted(t, proxy, [{ name: 'git', host: 'git.one.test', port: server.port }]);
    const token = await gate.tokenFor(await gate.addUser('ada@example.com'), 'git');
    const remote = (password) => `${gate.urls.git.replace('//', `//ada:${password}@`)}/r.git`;
    const cwd = temporaryFolder(t);
    const env = { HOME: cwd, GIT_CONFIG_NOSYSTEM: '1', GIT_TERMINAL_PROMPT: '0' };
    const toLoopback = ['-c', `http.curloptResolve=git.one.test:${gate.port}:127.0.0.1`];
    const git = (words) => run(t, 'git', [...toLoopback, ...words.split(' ')], { cwd, env });

    t.regex((await git(`clone ${remote('gth_wrong')} refused`)).stderr, /Authentication failed/);
    t.deepEqual(server.seen, []);
    t.like(await git(`clone ${remote(token)} first`), { code: 0 });
    // Past 1 MiB, git sends its pack in chunks.
    const content = randomBytes(2 << 20);
    writeFileSync(join(cwd, 'first', 'data'), content);
    for (const words of [
      'add data',
      '-c user.name=A -c user.email=a@example.com commit -m Data',
      'push origin HEAD:main',
    ])
      t.like(await git(`-C first ${words}`), { code: 0 }, words);
    t.like(await git(`clone ${remote(token)} second`), { code: 0 });

    t.true(readFileSync(join(cwd, 'second', 'data')).equals(content));
    t.is(server.git('reflog', '--format=%gn', 'main'), 'ada@example.com\n');
    t.false(server.seen.some(({ authorization }) => authorization));
  });
}
