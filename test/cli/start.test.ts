import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { createBrowser, send } from '../support/browser.ts';
import { ISSUER, startEdge } from '../support/edge.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { eventually, listenOnLoopback } from '../support/loopback.ts';
import { runCommand, startProcess, startServerProcess } from '../support/process.ts';
import { head, openSocket } from '../support/socket.ts';
import { freshEnv, temporaryFolder } from '../support/workspace.ts';

const ADA = { email: 'ada@example.com', password: PASSWORD };

async function refusesToStart(t, env, message) {
  const { code, stdout, stderr } = await runCommand(t, ['serve'], { env });
  t.deepEqual({ code, stdout }, { code: 2, stdout: '' });
  t.regex(stderr, /^gatehouse: [^\n]+\n$/, 'one line, and so no stack trace');
  t.regex(stderr, message);
  return stderr;
}

test('a wrong variable stops the start, with its name and the fix, before anything is made', async (t) => {
  const env = await freshEnv(t);
  await refusesToStart(t, { ...env, CF_ACCESS_DOMAIN_ALLOW: '*.acme.com' }, /CF_ACCESS_DOMAIN_ALLOW.*whole domains/);
  t.false(existsSync(env.DATA_DIR));
});

test('a wrong key in instance.yaml stops the start, with its file, its line and the key that was meant', async (t) => {
  const env = await freshEnv(t, { instance: { name: 'Acme', alowed_domains: ['acme.com'] } });
  await refusesToStart(t, env, /instance\.yaml.*2.*allowed_domains/);
});

test('a weak SEED_ADMIN_PASSWORD stops the start, and is not printed', async (t) => {
  const env = { ...(await freshEnv(t)), SEED_ADMIN_EMAIL: ADA.email, SEED_ADMIN_PASSWORD: 'hunter2' };
  t.notRegex(await refusesToStart(t, env, /SEED_ADMIN_PASSWORD.*15 characters/), /hunter2/);
});

test('a port in use stops the start, before the data folder is touched', async (t) => {
  const env = await freshEnv(t);
  const other = await listenOnLoopback();
  t.teardown(other.close);
  await refusesToStart(t, { ...env, PORT: String(other.port) }, /PORT: \d+ is already in use.*another PORT/);
  t.false(existsSync(env.DATA_DIR));
});

test('a data folder that cannot be written stops the start', async (t) => {
  const env = await freshEnv(t, { sqlite: true });
  // Unlike a permission, this also stops root.
  writeFileSync(env.DATA_DIR, '');
  await refusesToStart(t, { ...env, DATA_DIR: join(env.DATA_DIR, 'below') }, /DATA_DIR: cannot write.*Set DATA_DIR/);
});

test('with no configuration it serves, keeps its files private, and prints a setup link until that is used', async (t) => {
  const cwd = temporaryFolder(t);
  const first = await startServerProcess(t, { PORT: '0' }, { cwd });
  const [link] = await eventually(() => /\S+\/setup\?token=\S+/.exec(first.stdout));
  t.regex(first.stdout, new RegExp(`on http://127.0.0.1:\\d+\nAddress: ${first.url}\nWays in: .*password`, 'i'));
  const browser = createBrowser(first.url);
  await browser.submit(await browser.get(link), ADA);
  const data = join(cwd, 'data');
  for (const name of ['.', ...readdirSync(data)]) t.is(statSync(join(data, name)).mode & 0o077, 0, name);
  t.is(first.stderr, '');

  first.child.kill('SIGINT');
  t.is(await first.exited, 0);
  const second = await startServerProcess(t, { PORT: '0' }, { cwd });
  t.is((await browser.get(`${second.url}/auth/me`)).json.email, ADA.email);
  t.notRegex(second.stdout, /setup/);
});

test('a secret file and instance.yaml may be pipes, and one pipe may serve two settings', async (t) => {
  const cwd = temporaryFolder(t);
  const token = 'a-token-that-came-through-a-pipe';
  for (const [name, text] of Object.entries({ token, 'instance.yaml': 'name: Piped' })) {
    execFileSync('mkfifo', [name], { cwd });
    startProcess(t, 'sh', ['-c', 'printf %s "$1" > "$2"', 'sh', text, name], { cwd });
  }
  const env = { PORT: '0', CONFIG_DIR: '.', METRICS_TOKEN_FILE: 'token', BOOTSTRAP_TOKEN_FILE: 'token' };
  const server = await startServerProcess(t, env, { cwd });
  const browser = createBrowser(server.url);
  t.is((await browser.get('/metrics', { authorization: `Bearer ${token}` })).status, 200);
  t.regex((await browser.get('/login')).text, /Piped/);
});

test('the banner names the team and the allowlist in force, and starting calls nobody', async (t) => {
  const env = await freshEnv(t, { instance: { allowed_domains: ['unused.example'] } });
  const edge = await startEdge();
  t.teardown(edge.close);
  const server = await startServerProcess(t, { ...env, ...edge.env, CF_ACCESS_DOMAIN_ALLOW: '@Acme.com; partner.com' });
  t.is((await send(`${server.url}/readyz`)).status, 200);
  t.true(server.stdout.includes(`Ways in: Cloudflare Access (${ISSUER})`));
  t.regex(server.stdout, /^Domains allowed through Access: acme\.com, partner\.com$/m);
  t.is(edge.fetches, 0);
});

const post = (path, type, body, more = {}) =>
  head(`POST ${path}`, { 'content-type': type, 'content-length': body.length, ...more }) + body;
const [JSON_TYPE, FORM_TYPE] = ['application/json', 'application/x-www-form-urlencoded'];
const UPGRADE = { connection: 'upgrade', upgrade: 'websocket' };

const MALFORMED = [
  '\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03',
  'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n',
  'GET /login HTTP/1.1\r\n\r\n',
  'GET /login HTTP/1.0\r\n\r\n',
  'GET /login HTTP/1.1\r\nHost: localhost\r\nno colon\r\n\r\n',
  ...['*', '//', '/%', '/%00', '/\xff\xfe', '/login?next=%ff&%', '/api/users/%E0%A4%A'].map((to) => head(`GET ${to}`)),
  ...['http://[', 'http://a:b/login', 'http://%zz@a/login', 'http://xn--/login', 'http://a', '//a@[/#'].flatMap(
    (to) => [
      head(`GET ${to}`),
      head(`GET ${to}`, { 'cf-access-jwt-assertion': 'a.b.c' }),
      head(`GET ${to}`, { host: 'wiki.test' }),
    ],
  ),
  ...['/_gatehouse/assets/../../package.json', '/_gatehouse/assets/%', '/auth/verify/%'].map((to) => head(`GET ${to}`)),
  head('OPTIONS *'),
  head('CONNECT localhost:1'),
  head('TRACE /login'),
  ...['', '[', 'a b', 'a@b:c', '\xff'].map((host) => head('GET /dashboard', { host })),
  ...['=;=;', 'access_token=%', 'access_token=a.b.c', 'gatehouse_state=\xff; gatehouse_state.sig="'].map((cookie) =>
    head('GET /login/password', { cookie }),
  ),
  ...['..', 'e30.e30.', 'bnVsbA.bnVsbA.', '\xff'].map((jwt) => head('GET /login', { 'cf-access-jwt-assertion': jwt })),
  head('GET /login', { accept: ';;/,q=', 'x-forwarded-for': ',,[:%', authorization: 'Bearer \xff' }),
  head('GET /login', UPGRADE),
  head('GET /', { ...UPGRADE, host: 'wiki.test' }),
  head('GET /login') + head('GET /', { ...UPGRADE, host: 'wiki.test' }),
  head('GET /auth/verify/nginx', { 'x-original-url': 'http://[' }),
  head('POST /auth/token', { expect: 'a miracle' }),
  head('POST /auth/token', { 'content-length': -1 }),
  head('POST /auth/token', { 'content-length': 1, 'transfer-encoding': 'chunked' }),
  `${head('POST /auth/token', { 'content-type': JSON_TYPE, 'transfer-encoding': 'chunked' })}zz\r\n`,
  ...['{', 'null', '{"__proto__":{}}', '['.repeat(30_000) + ']'.repeat(30_000)].map((body) =>
    post('/auth/token', JSON_TYPE, body),
  ),
  post('/auth/token', JSON_TYPE, '{"email":"\\ud800\\u0000@a.b","password":"\\ud800"}'),
  post('/auth/token', `${JSON_TYPE}; charset=klingon`, '{}'),
  post('/auth/token', '/;=', '{}'),
  ...['gzip', 'br', 'unheard-of'].map((coding) => post('/auth/token', JSON_TYPE, '{}', { 'content-encoding': coding })),
  post('/login/password', FORM_TYPE, '_csrf[a]=%&email[]=1&next[toString]=1'),
  post('/login/password', FORM_TYPE, 'email[a]=1&next[toString]=1', { authorization: 'Bearer x' }),
  post('/login/password', FORM_TYPE, '', { origin: 'http://[' }),
];

test('no malformed request ends the process, or is taken for a fault of the server', async (t) => {
  const upstream = await listenOnLoopback((_req, res) => res.end());
  const edge = await startEdge();
  t.teardown(() => Promise.all([upstream.close(), edge.close()]));
  const apps = [{ name: 'wiki', url: 'http://wiki.test', upstream: upstream.url }];
  const server = await startServerProcess(t, { ...(await freshEnv(t, { instance: { apps } })), ...edge.env });

  for (const request of MALFORMED) {
    const [patient, hasty] = [await openSocket(t, server.url), await openSocket(t, server.url)];
    hasty.socket.write(request.slice(0, -1), 'latin1', () => hasty.socket.resetAndDestroy());
    patient.write(request);
    const faults = (await patient.replies()).filter((status) => status >= 500);
    t.deepEqual(faults, [], JSON.stringify(request.slice(0, 200)));
  }
  t.is((await send(`${server.url}/readyz`)).status, 200);
  const lines = server.stderr.split('\n').filter(Boolean);
  t.deepEqual(
    lines.filter((line) => !line.startsWith('{"level":"warn"')),
    [],
  );
});
