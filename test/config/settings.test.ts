import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import proxyAddr from 'proxy-addr';
import { describeSettings } from '../../server/cli/config.ts';
import { normalizeEmail, splitList } from '../../server/config/emails.ts';
import { VARIABLE_NAMES, VARIABLES } from '../../server/config/env/variables.ts';
import { allowSchema, appKeys, instanceSchema } from '../../server/config/instance/schema.ts';
import { loadSettings } from '../../server/config/load.ts';
import type { Environment } from '../../server/config/settings.ts';
import { httpUrl } from '../../server/config/values.ts';
import { ACCESS, AUD, folder, load, MANUAL, refuses, SEEDED, yaml } from '../support/settings.ts';

const KEYS = { JWT_SECRET_KEY: 'j'.repeat(32), ENCRYPTION_KEY: 'e'.repeat(32) };
const OIDC = { OIDC_ISSUER: 'https://id.acme.com/', OIDC_CLIENT_ID: 'id', OIDC_CLIENT_SECRET: 'hunter2' };
const GOOGLE = { GOOGLE_CLIENT_ID: 'id', GOOGLE_CLIENT_SECRET: 'hunter2' };
const MAIL = { SMTP_HOST: 'mx.acme.com' };

test('with nothing set, the defaults apply and every extra is off', (t) => {
  const cwd = folder(t);
  t.deepEqual(JSON.parse(JSON.stringify(loadSettings({ PORT: '', SMTP_HOST: ' "" ' }, cwd))), {
    host: '127.0.0.1',
    newcomers: 'member',
    port: 8000,
    serverUrl: 'http://localhost:8000',
    dataDir: join(cwd, 'data'),
    configDir: join(cwd, 'config'),
    trustedProxies: ['loopback'],
    logLevel: 'info',
    maxConnections: 10_000,
    name: 'Gatehouse',
    allowedDomains: [],
    requireSecondFactor: 'nobody',
    auditRetentionDays: 365,
    sessionHours: 24,
    apps: [],
    warnings: [],
  });
});

test('a value loses its spaces and quotes, but a password is used as given', (t) => {
  const settings = load(t, { PORT: ' "0" ', SEED_ADMIN_EMAIL: "'Ada@Acme.com'", SEED_ADMIN_PASSWORD: ' "hunter2" ' });
  t.is(settings.port, 0);
  t.deepEqual(settings.seedAdmin, { email: 'ada@acme.com', password: ' "hunter2" ' });
  t.regex(settings.warnings.join(), /^SEED_ADMIN_PASSWORD has spaces or quotes/);
});

test('an unusable value stops the start and names its variable', (t) => {
  const unusable = {
    PORT: ['65536', '-1', '80.5', '1e3'],
    HOST: ['localhost:8000'],
    SERVER_URL: ['acme.com', 'https://acme.com/auth', 'https://a:hunter2@acme.com', 'https://*.acme.com'],
    LOG_LEVEL: ['loud'],
    SEED_ADMIN_EMAIL: ['ada'],
    JWT_SECRET_KEY: ['hunter2'.padEnd(31, 'x')],
    ENCRYPTION_KEY: ['hunter2'],
    DATABASE_URL: ['mysql://a:hunter2@db/x', 'postgres://a:12/hunter2@db/x', 'postgres://a:12#hunter2@db/x'],
    CF_ACCESS_TEAM: ['acme.example.com', 'acme.cloudflareaccess.com.example.com', 'acme corp'],
    CF_ACCESS_AUD: [',', `["${AUD}"]`],
    CF_ACCESS_DOMAIN_ALLOW: ['*', '*.acme.com', 'ada@acme.com', '.acme.com', '@', 'all', ' , ;', 'acme.com\u200b'],
    OIDC_TRUST_EMAIL: ['maybe'],
    OIDC_EMAIL_CLAIM: ['upn, email'],
    SMTP_PORT: ['tcp://10.0.0.7:25', 'smtp'],
    SMTP_FROM: ['Acme', 'Acme\r\nBcc: x <a@acme.com>'],
    SMTP_TLS: ['never'],
    TRUSTED_PROXIES: ['nginx', '10.0.0.0/33', '0.0.0.0/0', '10.1', ','],
    HTTPS_PROXY: ['socks5://a:hunter2@proxy:1080', 'http://a:12/hunter2@proxy'],
  };
  for (const [name, values] of Object.entries(unusable)) {
    for (const value of values) refuses(t, { ...OIDC, ...MAIL, [name]: value }, {}, new RegExp(`^${name} (?!needs)`));
  }
});

test('a secret may come from a file, which must be readable, filled and the only source', (t) => {
  t.is(
    load(t, { JWT_SECRET_KEY_FILE: 'key' }, { key: `${KEYS.JWT_SECRET_KEY}\r\n` }).jwtSecretKey,
    KEYS.JWT_SECRET_KEY,
  );
  refuses(t, { METRICS_TOKEN_FILE: 'hunter2' }, {}, /METRICS_TOKEN_FILE.*does not exist/);
  refuses(t, { METRICS_TOKEN_FILE: 'key' }, { key: '\n' }, /METRICS_TOKEN_FILE.*is empty/);
  refuses(t, { METRICS_TOKEN_FILE: 'key', METRICS_TOKEN: 'hunter2' }, { key: 'x' }, /both set/);
});

test('PostgreSQL needs both keys', (t) => {
  for (const DATABASE_URL of ['postgres://a:hunter2@db/x', 'postgresql://a@/x?host=/run/postgresql']) {
    t.is(load(t, { DATABASE_URL, ...KEYS }).databaseUrl, DATABASE_URL);
    refuses(t, { DATABASE_URL, ...KEYS, ENCRYPTION_KEY: '' }, {}, /^DATABASE_URL needs ENCRYPTION_KEY/);
  }
});

test('a team is understood however it is pasted', (t) => {
  for (const CF_ACCESS_TEAM of ['acme', 'ACME', 'acme.cloudflareaccess.com', 'https://Acme.cloudflareaccess.com/']) {
    t.deepEqual(load(t, { ...ACCESS, CF_ACCESS_TEAM }).cloudflare, {
      issuer: 'https://acme.cloudflareaccess.com',
      audiences: [AUD],
      certsUrl: 'https://acme.cloudflareaccess.com/cdn-cgi/access/certs',
      allowedDomains: [],
    });
  }
  const { cloudflare } = load(t, { ...ACCESS, CF_ACCESS_TEAM: 'acme.fed.cloudflareaccess.com' });
  t.is(cloudflare?.issuer, 'https://acme.fed.cloudflareaccess.com');
});

test('a half-set feature stays off, with a warning', (t) => {
  for (const [name, missing] of Object.entries({
    CF_ACCESS_TEAM: 'CF_ACCESS_AUD',
    CF_ACCESS_AUD: 'CF_ACCESS_TEAM',
    GOOGLE_CLIENT_ID: 'GOOGLE_CLIENT_SECRET',
    OIDC_CLIENT_ID: 'OIDC_ISSUER',
    SMTP_USER: 'SMTP_HOST',
    SEED_ADMIN_PASSWORD: 'SEED_ADMIN_EMAIL',
  })) {
    const { cloudflare, google, oidc, mail, seedAdmin, warnings } = load(t, { [name]: 'acme' });
    t.is(cloudflare ?? google ?? oidc ?? mail ?? seedAdmin, undefined);
    t.true(warnings.join().includes(missing));
  }
});

test('an unusable setting of a feature that is off earns a warning', (t) => {
  for (const [name, value] of Object.entries({
    SMTP_PORT: 'tcp://10.0.0.7:25',
    SMTP_FROM: 'Acme',
    SMTP_TLS: 'true',
    SMTP_PASSWORD_FILE: 'missing',
    OIDC_ISSUER: 'http://keycloak:8080',
    OIDC_TRUST_EMAIL: 'maybe',
    OIDC_EMAIL_CLAIM: 'a b',
    OIDC_CLIENT_SECRET_FILE: 'missing',
    GOOGLE_ISSUER: 'accounts.google.com',
    GOOGLE_CLIENT_SECRET_FILE: 'missing',
  })) {
    const { mail, oidc, google, warnings } = load(t, { [name]: value });
    t.is(mail ?? oidc ?? google, undefined);
    t.regex(warnings.join(), /is off/, name);
  }
  refuses(t, { SENDGRID_API_KEY: 'hunter2', SMTP_PORT: 'tcp://10.0.0.7:25' }, {}, /^SMTP_PORT .*Kubernetes/);
});

test('what Kubernetes sets for a service is not taken for a misspelt setting', (t) => {
  for (const service of ['CF_ACCESS', 'CF_ACCESS_CERTS', 'CLOUDFLARE_ACCESS_ALLOWLIST', 'GATEHOUSE', 'OIDC']) {
    const suffixes = ['SERVICE_HOST', 'SERVICE_PORT', 'SERVICE_PORT_HTTP', 'PORT', 'PORT_80_TCP', 'PORT_80_TCP_ADDR'];
    const env = Object.fromEntries(suffixes.map((suffix) => [`${service}_${suffix}`, 'tcp://10.0.0.7:80']));
    t.deepEqual(load(t, env).warnings, []);
  }
});

test('~ is the home folder in every path, but never at the cost of what a folder named ~ holds', (t) => {
  const HOME = folder(t, { 'etc/instance.yaml': 'name: Home', token: 'from home' });
  const paths = { DATA_DIR: '~/data', CONFIG_DIR: '~/etc', METRICS_TOKEN_FILE: '~/token' };
  const expected = { dataDir: join(HOME, 'data'), name: 'Home', metricsToken: 'from home' };
  const lines = Object.entries(paths).map((pair) => pair.join('='));
  t.like(load(t, { HOME, ...paths }), expected);
  t.like(load(t, { HOME }, { '.env': lines.join('\n') }), expected);
  t.is(load(t, { HOME, DATA_DIR: '~' }).dataDir, HOME);
  t.regex(load(t, { HOME, DATA_DIR: './~/data' }).dataDir, /~.data$/);
  for (const name of Object.keys(paths)) {
    refuses(t, { HOME, [name]: '~hunter2/x' }, {}, new RegExp(`^${name} .*Write the full path`));
    refuses(t, { HOME, [name]: '~/x' }, { '~/x/gatehouse.db': '' }, new RegExp(`^${name} .*Put \\./ in front`));
  }
});

test('another claim for the address needs OIDC_TRUST_EMAIL', (t) => {
  refuses(t, { ...OIDC, OIDC_EMAIL_CLAIM: 'upn' }, {}, /^OIDC_EMAIL_CLAIM needs OIDC_TRUST_EMAIL/);
  t.is(load(t, { ...OIDC, OIDC_EMAIL_CLAIM: 'email' }).oidc?.emailClaim, 'email');
  const settings = load(t, { ...OIDC, OIDC_EMAIL_CLAIM: 'upn', OIDC_TRUST_EMAIL: 'true' });
  t.is(describeSettings(settings).oidc?.email_claim, 'upn');
});

test('an odd AUD tag or a short token is accepted, with a warning', (t) => {
  const settings = load(t, { ...ACCESS, CF_ACCESS_AUD: `${AUD}; odd`, BOOTSTRAP_TOKEN: 'a', METRICS_TOKEN: 'b' });
  t.like(settings, { cloudflare: { audiences: [AUD, 'odd'] }, bootstrapToken: 'a', metricsToken: 'b' });
  t.is(settings.warnings.length, 3);
});

test('a near miss of a Cloudflare name stops the start, but other tools keep theirs', (t) => {
  for (const [name, meant] of Object.entries({
    CF_ACCESS_DOMAINS_ALLOW: 'DOMAIN_ALLOW',
    CF_ACCESS_ALLOWED_DOMAINS: 'DOMAIN_ALLOW',
    CF_ACESS_DOMAIN_ALLOW: 'DOMAIN_ALLOW',
    cf_access_domain_allow: 'DOMAIN_ALLOW',
    CF_DOMAIN_ALLOW: 'DOMAIN_ALLOW',
    CF_ACCESS_TEAM_DOMAIN: 'TEAM',
    CLOUDFLARE_ACCESS_TEAM: 'TEAM',
    CF_ACCESS_AUDIENCE: 'AUD',
  })) {
    refuses(t, { [name]: 'hunter2' }, {}, new RegExp(`^${name} .*CF_ACCESS_${meant},`));
  }
  t.deepEqual(load(t, { CF_ACCESS_CLIENT_ID: 'a', CF_ACCESS_CLIENT_SECRET: 'b', CF_API_TOKEN: 'c' }).warnings, []);
  for (const name of ['CF_ACCESS_KEY_ID', 'CF_ACCESS_ID', 'CF_ACCESS_TOKEN']) {
    t.regex(load(t, { [name]: 'a' }).warnings.join(), /is ignored/);
  }
});

test('Access uses its own allowlist, or else the shared one', (t) => {
  const files = yaml('allowed_domains: "@Acme.com; b.org"');
  t.deepEqual(load(t, ACCESS, files).cloudflare?.allowedDomains, ['acme.com', 'b.org']);
  t.like(load(t, { ...ACCESS, CF_ACCESS_DOMAIN_ALLOW: 'c.org' }, files), {
    allowedDomains: ['acme.com', 'b.org'],
    cloudflare: { allowedDomains: ['c.org'] },
  });
});

test('keys and issuers are reached over https, or over http on loopback', (t) => {
  for (const name of ['CF_ACCESS_CERTS_URL', 'GOOGLE_ISSUER', 'OIDC_ISSUER']) {
    for (const url of ['https://a.example/x', 'http://localhost:1', 'http://127.0.0.2', 'http://[::1]:1/x']) {
      t.notThrows(() => load(t, { ...OIDC, ...GOOGLE, [name]: url }));
    }
    for (const url of ['http://a.example', 'http://127.0.0.1.example', 'http://localhost@a.example', 'file:///x']) {
      refuses(t, { ...OIDC, ...GOOGLE, [name]: url }, {}, new RegExp(`^${name} must be an https URL`));
    }
  }
});

test('providers get their default names, and an issuer keeps its trailing slash', (t) => {
  t.like(load(t, { ...OIDC, GOOGLE_CLIENT_ID: 'id', GOOGLE_CLIENT_SECRET: 'secret' }), {
    google: { name: 'Google', issuer: 'https://accounts.google.com', trustEmail: false },
    oidc: { name: 'single sign-on', issuer: 'https://id.acme.com/', trustEmail: false },
  });
  t.true(load(t, { ...OIDC, OIDC_TRUST_EMAIL: 'True' }).oidc?.trustEmail);
});

test('mail is encrypted unless the server is local or TLS is turned off', (t) => {
  const mail = (env: Environment) => load(t, { SERVER_URL: 'https://auth.acme.com', ...env }).mail;
  const defaults = { port: 587, from: 'gatehouse@auth.acme.com', tls: 'starttls' };
  t.deepEqual(mail({ SMTP_HOST: 'mx.acme.com' }), { ...defaults, host: 'mx.acme.com' });
  t.deepEqual(mail({ SENDGRID_API_KEY: 'k' }), {
    ...defaults,
    host: 'smtp.sendgrid.net',
    user: 'apikey',
    password: 'k',
  });
  t.is(mail({ SMTP_HOST: 'mx.acme.com', SMTP_PORT: '465' })?.tls, 'implicit');
  t.is(mail({ SMTP_HOST: 'mx.acme.com', SMTP_TLS: 'off' })?.tls, 'off');
  t.is(mail({ SMTP_HOST: '127.0.0.1' })?.tls, 'off');
  refuses(t, { SMTP_HOST: 'mx.acme.com', SMTP_PASSWORD: 'hunter2' }, {}, /^SMTP_USER is missing/);
});

test('trusted proxies come out in a form that proxy-addr reads', (t) => {
  const trusts = proxyAddr.compile(load(t, { TRUSTED_PROXIES: 'Loopback, 10.0.0.0/8;FD00::/8' }).trustedProxies);
  t.deepEqual(['::1', '10.1.2.3', 'fd00::1', '192.0.2.1'].map(trusts), [true, true, true, false]);
});

test('the outbound proxy is also read in lower case', (t) => {
  const { outboundProxy } = load(t, { https_proxy: 'proxy:3128', no_proxy: 'a.com; b.com' });
  t.deepEqual(outboundProxy, { url: 'http://proxy:3128', noProxy: 'a.com,b.com' });
});

test('the printed settings hold no secret', (t) => {
  const secrets = VARIABLE_NAMES.filter((name) => VARIABLES[name] !== 'plain');
  const printed = describeSettings(
    load(t, {
      ...Object.fromEntries(secrets.map((name) => [name, 'hunter2'.repeat(5)])),
      ...OIDC,
      GOOGLE_CLIENT_ID: 'id',
      SEED_ADMIN_EMAIL: 'ada@acme.com',
      SMTP_HOST: 'mx.acme.com',
      SMTP_USER: 'ada',
      DATABASE_URL: 'postgres://ada:a@hunter2@db/x?sslmode=require&password=hunter2',
      HTTPS_PROXY: 'http://hunter2@proxy:3128',
    }),
  );
  t.notRegex(JSON.stringify(printed), /hunter2/);
  t.like(printed, { database_url: 'postgres://ada:********@db/x?sslmode=require&password=********' });
  t.deepEqual([printed.allowed_domains, printed.apps], [[], []]);
});

test('a list means the same with any separators, capitals or leading @', (t) => {
  const cwd = folder(t);
  const entry = fc.tuple(fc.domain(), fc.constantFrom('', '@'), fc.constantFrom(',', ';', ' ', '\t', '\n', ' ,; '));
  const property = fc.property(fc.array(entry, { minLength: 1 }), (entries) => {
    const typed = entries.map(([domain, at, gap]) => at + domain.toUpperCase() + gap).join('');
    const { cloudflare } = loadSettings({ ...ACCESS, CF_ACCESS_DOMAIN_ALLOW: typed }, cwd);
    t.deepEqual(cloudflare?.allowedDomains, [...new Set(entries.map(([domain]) => domain))]);
  });
  fc.assert(property, SEEDED);
});

test('an address has one spelling, and survives being put in a list', (t) => {
  const property = fc.property(fc.emailAddress(), (address) => {
    t.is(normalizeEmail(` ${address.toUpperCase()} `), address);
    t.deepEqual(splitList(`${address}; ${address}`), [address, address]);
  });
  fc.assert(property, SEEDED);
});

test('the manual lists exactly the settings that exist, and marks those that may come from a file', (t) => {
  const documented = [...MANUAL.matchAll(/^\| `([\w.]+)`( †)? +\|/gm)].map(([, name, mark = '']) => name + mark);
  const existing = [
    ...VARIABLE_NAMES.map((name) => (VARIABLES[name] === 'plain' ? name : `${name} †`)),
    ...Object.keys(instanceSchema.shape),
    ...Object.keys(appKeys.shape).map((key) => `apps.${key}`),
    ...Object.keys(allowSchema.shape).map((key) => `apps.allow.${key}`),
  ];
  t.deepEqual(documented.sort(), existing.sort());
});

test('an address with a Latin-1 letter is read the same however often it is read', (t) => {
  const hosts = new Set(Array.from({ length: 100_000 }, () => httpUrl('https://bücher.example')?.host));
  t.deepEqual([...hosts], ['xn--bcher-kva.example']);
});
