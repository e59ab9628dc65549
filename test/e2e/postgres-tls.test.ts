import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { inspect } from '../../server/db/connect.ts';
import { startPostgres } from '../support/postgres.ts';
import { runCommand } from '../support/process.ts';

const KEYS = { JWT_SECRET_KEY: 'j'.repeat(32), ENCRYPTION_KEY: 'e'.repeat(32) };
const folder = mkdtempSync(join(tmpdir(), 'gatehouse-tls-'));
const file = (name) => join(folder, name);
const CA = `sslrootcert=${file('ca.crt')}`;
const openssl = (words) => execFileSync('openssl', words.split(' '), { cwd: folder, stdio: 'pipe' });

function certify(name, subject, more = '-nodes') {
  const key = `-newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout ${name}.key`;
  openssl(`req -x509 ${key} -out ${name}.crt -subj /CN=${subject} ${more}`);
}

const servers = {};
test.before(async () => {
  certify('ca', 'Authority');
  certify('other', 'Other');
  const signed = '-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE';
  certify('server', 'localhost', `${signed} -nodes -addext subjectAltName=DNS:localhost,DNS:db.example.test`);
  certify('client', 'gatehouse', `${signed} -passout pass:hunter2`);
  writeFileSync(file('index'), '');
  writeFileSync(file('ca.cnf'), '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n');
  const authority = 'ca -config ca.cnf -cert ca.crt -keyfile ca.key';
  for (const step of ['-gencrl -out empty.crl', '-revoke server.crt', '-gencrl -out revoked.crl'])
    openssl(`${authority} ${step}`);

  const files = Object.fromEntries(['ca.crt', 'server.crt', 'server.key'].map((n) => [n, readFileSync(file(n))]));
  files['pg_hba.conf'] = 'hostssl template1 all all cert\nhostssl all all all scram-sha-256\n';
  servers.tls = await startPostgres({ files, configuration: { ssl: 'on', ssl_ca_file: 'ca.crt' } });
  servers.plain = await startPostgres();
});
test.after.always(async () => {
  await Promise.all(Object.values(servers).map((server) => server.close()));
  rmSync(folder, { recursive: true });
});

/** The certificate names localhost, and not 127.0.0.1. */
function urlOf(query, { server = 'tls', host = 'localhost', path = '/postgres' } = {}) {
  const url = new URL(servers[server].url);
  return `postgres://${url.username}:${url.password}@${host}:${url.port}${path}${query && `?${query}`}`;
}

/** How the connection is protected, or why there is none. */
async function outcome(query, where = {}) {
  const ask = async (db) => (await db('pg_stat_ssl').whereRaw('pid = pg_backend_pid()').first()).version ?? 'plain';
  return inspect(loadSettings({ ...KEYS, DATABASE_URL: urlOf(query, where) }), ask).catch(({ message }) => message);
}

for (const mode of ['allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'mistyped']) {
  test(`sslmode=${mode} verifies the authority and the name, never falls back, and says what to change`, async (t) => {
    t.is(await outcome(`sslmode=${mode}&${CA}`), 'TLSv1.3');
    t.regex(await outcome(`sslmode=${mode}`), /add sslrootcert=/);
    t.regex(await outcome(`sslmode=${mode}&sslrootcert=${file('other.crt')}`), /add sslrootcert=/);
    t.regex(await outcome(`sslmode=${mode}&${CA}`, { host: '127.0.0.1' }), /hostaddr=.*uselibpqcompat=true/);
    t.regex(await outcome(`sslmode=${mode}`, { server: 'plain' }), /write sslmode=disable/);
  });
}

test('the fixes that the messages name work, and check all that they promise', async (t) => {
  const byAddress = { host: '127.0.0.1' };
  const onlyAuthority = 'sslmode=verify-ca&uselibpqcompat=true';
  t.is(await outcome(`${onlyAuthority}&${CA}`, byAddress), 'TLSv1.3');
  t.regex(await outcome(`${onlyAuthority}&sslrootcert=${file('other.crt')}`, byAddress), /add sslrootcert=/);
  t.is(await outcome(`${CA}&hostaddr=127.0.0.1`, { host: 'db.example.test' }), 'TLSv1.3');
  t.regex(await outcome(`${CA}&hostaddr=127.0.0.1`, { host: 'wrong.example.test' }), /does not match/);
  t.is(await outcome(`sslmode=disable&${CA}`, { server: 'plain' }), 'plain');
  t.regex(await outcome(''), /no encryption.*Write sslmode=verify-full/);
});

test('the other ways to ask for TLS, and to tune it, are followed', async (t) => {
  for (const query of ['ssl=true', 'requiressl=1']) t.regex(await outcome(query), /add sslrootcert=/, query);
  for (const query of ['sslmode=no-verify', 'ssl=no-verify', 'sslmode=require&uselibpqcompat=true'])
    t.is(await outcome(query), 'TLSv1.3', query);
  t.is(await outcome(`sslmode=require&channel_binding=require&${CA}&ssl=0`), 'TLSv1.3');
  t.is(await outcome(`${CA}&ssl_max_protocol_version=TLSv1.2`), 'TLSv1.2');
  t.is(await outcome(`${CA}&sslcrl=${file('empty.crl')}`), 'TLSv1.3');
  t.regex(await outcome(`${CA}&sslcrl=${file('revoked.crl')}`), /revoked.*Renew/);
  t.regex(await outcome('sslrootcert=missing.pem'), /file of sslrootcert cannot be read.*full path/);
  t.is(await outcome(`${CA}&dbname=postgres`, { path: '' }), 'TLSv1.3');
});

test('a client certificate signs in, with a key that has a password', async (t) => {
  const certificate = `${CA}&sslcert=${file('client.crt')}&sslkey=${file('client.key')}`;
  const where = { path: '/template1' };
  t.is(await outcome(`${certificate}&sslpassword=hunter2`, where), 'TLSv1.3');
  for (const query of [CA, `${certificate}&sslpassword=wrong`])
    t.regex(await outcome(query, where), /Check sslcert, sslkey and sslpassword/);
});

test("sslrootcert=system trusts the system's authorities, and always verifies the name", async (t) => {
  const migrate = (query, env, where = {}) =>
    runCommand(t, ['migrate'], { env: { ...KEYS, ...env, DATABASE_URL: urlOf(query, where) } });
  const system = { SSL_CERT_FILE: file('ca.crt') };
  t.like(await migrate('sslrootcert=system', system), { code: 0, stderr: '' });
  t.like(await migrate('sslmode=require&sslrootcert=system', { NODE_EXTRA_CA_CERTS: file('ca.crt') }), {
    code: 0,
    stderr: '',
  });
  t.regex((await migrate('sslrootcert=system', {})).stderr, /^gatehouse: .*add sslrootcert=\/path/);
  const lax = 'sslrootcert=system&sslmode=verify-ca&uselibpqcompat=true';
  t.regex((await migrate(lax, system, { host: '127.0.0.1' })).stderr, /does not match/);
});
