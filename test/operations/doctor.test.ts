import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { connect } from '../../server/db/connect.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { runChecks } from '../../server/operations/doctor/doctor.ts';
import { startGate } from '../support/apps.ts';
import { AUD, newKey } from '../support/edge.ts';
import { MINUTE, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { freePort, listenOnLoopback } from '../support/loopback.ts';
import { startMailbox } from '../support/mailbox.ts';
import { runCommand } from '../support/process.ts';
import { addTotp } from '../support/totp.ts';
import { freshEnv } from '../support/workspace.ts';

/** Each check by its name, as one line. */
async function doctor(env, assertion = undefined) {
  const checks = await runChecks(loadSettings(env), assertion);
  return Object.fromEntries(checks.map(({ name, status, detail, fix = '' }) => [name, `${status}: ${detail} ${fix}`]));
}

async function standIn(t, handler) {
  const server = await listenOnLoopback(handler);
  t.teardown(server.close);
  return server;
}

async function provider(t, issuer = undefined) {
  const { url } = await standIn(t, (_req, res) => {
    const endpoints = {
      authorization_endpoint: `${url}/auth`,
      token_endpoint: `${url}/token`,
      jwks_uri: `${url}/keys`,
    };
    res
      .writeHead(200, { 'content-type': 'application/json' })
      .end(JSON.stringify({ issuer: issuer ?? url, ...endpoints }));
  });
  return { OIDC_ISSUER: url, OIDC_CLIENT_ID: 'id', OIDC_CLIENT_SECRET: 'secret' };
}

const storeSecret = async ({ services }) => {
  const key = { id: 'stored', sealed_key: await services.secrets.encrypt('secret'), created_at: 0 };
  await services.db.write(async (tx) => tx('signing_keys').insert(key));
};

test('a healthy installation passes every check, as text and as JSON, and no mail is sent', async (t) => {
  const mailbox = await startMailbox(t);
  const upstream = await standIn(t, (_req, res) => res.writeHead(404).end());
  const { env, addUser } = await startGatehouse(t, {
    cloudflare: true,
    env: { SERVER_URL: 'https://auth.example.test', ...mailbox.env, ...(await provider(t)) },
    instance: { apps: [{ name: 'wiki', url: 'https://wiki.example.test', upstream: upstream.url }] },
  });
  await addUser('ada@example.com', { role: 'admin' });
  const names = ['settings', 'database', 'keys', 'admin', 'cloudflare', 'clock', 'mail', 'oidc', 'app wiki'];

  const text = await runCommand(t, ['doctor'], { env });
  t.like(text, { code: 0, stderr: '' });
  t.deepEqual(
    [...text.stdout.matchAll(/^ok +(.+?) {2}/gm)].map(([, name]) => name),
    names,
  );
  const json = JSON.parse((await runCommand(t, ['doctor', '--json'], { env })).stdout);
  t.like(json, { ok: true, checks: names.map((name) => ({ name, status: 'ok', fix: null })) });
  t.deepEqual(mailbox.messages, []);
});

test('everything that is down is reported in one run, each with its fix and no password', async (t) => {
  const port = await freePort();
  const nowhere = `http://127.0.0.1:${port}`;
  const base = await freshEnv(t, {
    sqlite: true,
    instance: { apps: [{ name: 'wiki', url: 'https://wiki.example.test', upstream: nowhere }] },
  });
  const env = {
    ...base,
    ...{ DATABASE_URL: `postgres://ada:hunter2@127.0.0.1:${port}/db?password=hunter2` },
    ...{ JWT_SECRET_KEY: 'j'.repeat(32), ENCRYPTION_KEY: 'e'.repeat(32) },
    ...{ CF_ACCESS_TEAM: 'acme', CF_ACCESS_AUD: AUD, CF_ACCESS_CERTS_URL: `${nowhere}/certs` },
    ...{ SMTP_HOST: '127.0.0.1', SMTP_PORT: String(port) },
    ...{ GOOGLE_ISSUER: nowhere, GOOGLE_CLIENT_ID: 'id', GOOGLE_CLIENT_SECRET: 'hunter2' },
  };
  const { code, stdout, stderr } = await runCommand(t, ['doctor'], { env });

  t.is(code, 1);
  t.deepEqual(
    [...stdout.matchAll(/^failed +(.+?) {2}.*ECONNREFUSED.*\n +Fix: /gm)].map(([, name]) => name),
    ['database', 'cloudflare', 'mail', 'google', 'app wiki'],
  );
  t.regex(stdout, /^warning +settings .* on this machine only\.\n +Fix: Set SERVER_URL/m);
  t.notRegex(stdout + stderr, /hunter2/);
});

test('unusable settings are a failed check with exit code 2, and doubtful ones a warning with 0', async (t) => {
  const env = await freshEnv(t);
  const broken = await runCommand(t, ['doctor', '--json'], { env: { ...env, CF_ACCESS_DOMAIN_ALLOW: '*.acme.com' } });
  t.is(broken.code, 2);
  t.like(JSON.parse(broken.stdout), { ok: false, checks: [{ name: 'settings', status: 'failed' }] });

  const doubtful = await runCommand(t, ['doctor'], { env: { ...env, CF_ACCESS_TEAM: 'acme' } });
  t.is(doubtful.code, 0);
  t.regex(doubtful.stdout, /^warning +settings .*CF_ACCESS_AUD/);
});

test('doctor creates no database, table or key', async (t) => {
  const env = await freshEnv(t);
  for (const _run of [1, 2]) t.regex((await doctor(env)).database, /^warning: .*(There is no database|is empty)/);
  t.false(existsSync(env.DATA_DIR));
});

test('doctor leaves every byte as it was, with a key missing or a migration pending', async (t) => {
  const gatehouse = await startGatehouse(t, { sqlite: true });
  const { env, server } = gatehouse;
  await storeSecret(gatehouse);
  await server.close();
  rmSync(join(env.DATA_DIR, 'encryption.key'));
  const files = () => readdirSync(env.DATA_DIR).map((name) => [name, readFileSync(join(env.DATA_DIR, name), 'hex')]);

  let before = files();
  t.regex((await doctor(env)).keys, /^failed: .*encryption\.key does not decrypt/);
  t.deepEqual(files(), before);

  const db = connect(loadSettings(env), { connections: 1 });
  await db.migrate.down().finally(() => db.destroy());
  before = files();
  t.regex((await doctor(env)).database, /^warning: .*older release.*gatehouse migrate/);
  t.deepEqual(files(), before);
});

test('an ENCRYPTION_KEY that does not fit the stored secrets fails', async (t) => {
  const gatehouse = await startGatehouse(t);
  await storeSecret(gatehouse);
  await addTotp((await gatehouse.signedIn('ada@example.com')).browser, gatehouse.clock);
  t.regex((await doctor(gatehouse.env)).keys, /^ok/);
  t.regex(
    (await doctor({ ...gatehouse.env, ENCRYPTION_KEY: 'x'.repeat(32) })).keys,
    /^failed: ENCRYPTION_KEY does not decrypt the authenticator of ada@example\.com, the gate's signing key/,
  );
});

test('a missing admin and files that others can read are warnings, and a damaged database fails', async (t) => {
  const { env, addUser } = await startGatehouse(t, { sqlite: true });
  t.like(await doctor(env), { files: undefined });
  chmodSync(env.DATA_DIR, 0o755);
  chmodSync(join(env.DATA_DIR, 'jwt-secret.key'), 0o644);
  const { admin, files } = await doctor(env);
  t.regex(admin, /^warning: There is no admin yet.*users add EMAIL --role admin/);
  t.regex(files, /^warning: Other users may read \S+jwt-secret\.key\. Run: chmod/);
  await addUser('ada@example.com', { role: 'admin', password: false });
  t.regex((await doctor(env)).admin, /^warning: .*setup is still open.*users reset-password EMAIL/);

  const other = await freshEnv(t, { sqlite: true });
  mkdirSync(other.DATA_DIR);
  writeFileSync(join(other.DATA_DIR, 'gatehouse.sqlite'), 'no database'.repeat(100));
  t.regex((await doctor(other)).database, /^failed: .*not a database.*restore a backup/);
});

test("the clock is held against Cloudflare's", async (t) => {
  const { env, edge } = await startGatehouse(t, { cloudflare: true });
  const body = await (await fetch(env.CF_ACCESS_CERTS_URL)).text();
  for (const [offset, expected] of [
    [10 * SECOND, /^ok/],
    [-4 * MINUTE, /^warning: This machine's clock is 4 minutes ahead of Cloudflare's/],
    [7 * MINUTE, /^failed: This machine's clock is 7 minutes behind Cloudflare's.*set-ntp/],
  ]) {
    edge.answer = (res) => res.writeHead(200, { date: new Date(Date.now() + offset).toUTCString() }).end(body);
    t.regex((await doctor(env)).clock, expected);
  }
});

test('a refused mail password, a provider of another name and a failing app are each explained', async (t) => {
  const mailbox = await startMailbox(t, {
    onAuth: ({ password }, _session, done) => done(new Error(`Not ${password}`)),
  });
  const upstream = await standIn(t, (_req, res) => res.writeHead(502).end());
  const checks = await doctor({
    ...(await freshEnv(t, {
      instance: { apps: [{ name: 'wiki', url: 'https://wiki.example.test', upstream: upstream.url }] },
    })),
    ...{ ...mailbox.env, SMTP_USER: 'ada', SMTP_PASSWORD: 'hunter2' },
    ...(await provider(t, 'https://other.example.test/\u001b[2J')),
  });
  t.regex(checks.mail, /^failed: \S+ refuses the user or password \(535\)\. Check SMTP_USER/);
  t.regex(checks.oidc, /^failed: .*calls itself https:\/\/other\.example\.test\/ \[2J.*OIDC_ISSUER/);
  t.regex(checks['app wiki'], /^warning: .*HTTP 502/);
});

test('an upstream is asked once, for nothing, and fails the check when the gate cannot reach it either', async (t) => {
  const { env, upstream, browser, wiki } = await startGate(t, { apps: { ops: { upstream: undefined } } });
  t.like(await doctor(env), {
    'app wiki': `ok: ${upstream.url} answers with HTTP 200. `,
    'app ops': 'ok: It has no upstream: another proxy serves it. ',
  });
  t.like(upstream.seen, [{ method: 'HEAD', url: '/' }]);
  t.is(upstream.seen.length, 1);

  await upstream.close();
  t.is((await browser.get(`${wiki}/public`)).status, 502);
  t.regex((await doctor(env))['app wiki'], /^failed: .*ECONNREFUSED.*Start the app/);
});

test('an upstream that never answers fails the check, and does not hang it', async (t) => {
  const { env } = await startGate(t, { routes: { '/': () => undefined } });
  t.regex((await doctor(env))['app wiki'], /^failed: .*no answer within 5 seconds/);
});

test('an assertion is judged as the server would judge it, in words, and signs nobody in', async (t) => {
  const appAud = 'a'.repeat(64);
  const { env, edge, emails, services, addUser, browser, newBrowser } = await startGatehouse(t, {
    cloudflare: true,
    instance: {
      allowed_domains: ['example.com'],
      apps: [{ name: 'wiki', url: 'https://wiki.example.test', cloudflare_aud: appAud }],
    },
  });
  await updateUser(services, {}, (await addUser('gone@example.com')).id, { active: false });
  const signedOut = await edge.headersFor('left@example.com');
  await browser.submit(await browser.get('/logout', signedOut), {}, { headers: signedOut });
  const now = Math.floor(Date.now() / 1000);
  const ada = (claims, key = undefined) => edge.assertionFor('ada@example.com', claims, key);

  for (const [token, expected] of [
    [await ada({ aud: ['other'] }), new RegExp(`^failed: .*Its audience is other, but CF_ACCESS_AUD .* is ${AUD}`)],
    [await ada({ iat: now + 425 }), /^failed: .*this machine's clock is 7 minutes behind/],
    [await ada({ exp: now - 600 }), /^failed: .*expired 10 minutes ago/],
    [await ada({ iss: 'https://other.cloudflareaccess.com' }), /^failed: .*other\.cloudflareaccess.*CF_ACCESS_TEAM/],
    [await ada({}, await newKey()), /^failed: .*not among the team's/],
    [await ada({ type: 'org' }), /^failed: .*another kind/],
    ['nonsense', /^failed: .*not a JWT.*Copy the whole value/],
    [await edge.assertionFor(undefined), /^failed: .*service token/],
    [await edge.assertionFor('eve@other.test'), /^failed: .*not among those allowed: example\.com.*add other\.test/],
    [await edge.assertionFor('gone@example.com'), /^failed: .*deactivated.*users activate gone@example\.com/],
    [signedOut['cf-access-jwt-assertion'], /^failed: .*left@example\.com signed out/],
    [await ada({ aud: [appAud] }), /^ok: .*only at the app wiki/],
    [await ada({ aud: [appAud], exp: now - 600 }), /^failed: .*expired/],
  ]) {
    t.regex((await doctor(env, token)).assertion, expected);
    t.is(await newBrowser().whoAmI({ 'cf-access-jwt-assertion': token }), undefined);
  }
  t.regex((await doctor(env, await ada())).assertion, /^ok: .*accepted for ada@example\.com.*new account/);
  t.regex((await doctor(env, await edge.assertionFor('left@example.com'))).assertion, /^ok: .*the role analyst/);
  t.regex((await doctor({ ...env, CF_ACCESS_AUD: '' }, await ada())).assertion, /^failed: .*Access is off/);
  t.deepEqual(await emails(), ['gone@example.com', 'left@example.com']);
});

test('an assertion is read from standard input however it was copied, and is never printed', async (t) => {
  const { env, edge } = await startGatehouse(t, { cloudflare: true });
  const token = await edge.assertionFor('ada@example.com');
  for (const input of [
    `"${token.replace(/.{76}/g, '$&\r\n')}"\r\n`,
    `Cf-Access-Jwt-Assertion: ${token}\n`,
    `Cookie: a=b; CF_Authorization=${token}; c=d`,
    Buffer.from(`\ufeff${token}\r\n`, 'utf16le'),
  ]) {
    const { code, stdout } = await runCommand(t, ['doctor', '--assertion', '-'], { env, input });
    t.is(code, 0);
    t.regex(stdout, /^ok +assertion +It would be accepted for ada@example\.com/m);
    t.false(stdout.includes(token.slice(-20)));
  }
  t.like(await runCommand(t, ['doctor', '--assertion', '-'], { env, input: '\n' }), { code: 2, stdout: '' });
  const asArgument = await runCommand(t, ['doctor', '--assertion', token], { env });
  t.like(asArgument, { code: 2, stdout: '' });
  t.false(asArgument.stderr.includes(token.slice(-20)));
});
