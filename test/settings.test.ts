import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import fc from 'fast-check';
import proxyAddr from 'proxy-addr';
import { describeSettings } from '../server/cli/config.ts';
import { normalizeEmail, splitList } from '../server/config/addresses.ts';
import { allowSchema, appSchema, instanceSchema } from '../server/config/instance-schema.ts';
import { loadSettings, withDotenv } from '../server/config/load.ts';
import { type Environment, SettingsError } from '../server/config/settings.ts';
import { VARIABLE_NAMES, VARIABLES } from '../server/config/variables.ts';

type Files = Record<string, string | Buffer>;

const AUD = 'ab'.repeat(32);
const ACCESS = { CF_ACCESS_TEAM: 'acme', CF_ACCESS_AUD: AUD };
const KEYS = { JWT_SECRET_KEY: 'j'.repeat(32), ENCRYPTION_KEY: 'e'.repeat(32) };
const OIDC = { OIDC_ISSUER: 'https://id.acme.com/', OIDC_CLIENT_ID: 'id', OIDC_CLIENT_SECRET: 'hunter2' };
const MIB = 1024 * 1024;
const SEEDED = { seed: 20240607, numRuns: 200 };
const MANUAL = readFileSync(new URL('../docs/settings.md', import.meta.url), 'utf8');

function folder(t: ExecutionContext, files: Files = {}): string {
  const root = mkdtempSync(join(tmpdir(), 'gatehouse-settings-'));
  t.teardown(() => rmSync(root, { recursive: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), content);
  }
  return root;
}

function load(t: ExecutionContext, env: Environment, files?: Files) {
  const cwd = folder(t, files);
  return loadSettings(withDotenv(env, cwd), cwd);
}

/** Every secret in these tests holds "hunter2", which no message may repeat. */
function refuses(t: ExecutionContext, env: Environment, files: Files, message: RegExp): void {
  const error = t.throws(() => load(t, env, files), { instanceOf: SettingsError, message }, String(message));
  t.notRegex(error.message, /hunter2/);
}

const yaml = (text: string | Buffer): Files => ({ 'config/instance.yaml': text });
const app = (lines: string) => yaml(`apps:\n  - name: wiki\n    url: https://wiki.acme.com\n    ${lines}\n`);

test('with nothing set, the defaults apply and every extra is off', (t) => {
  const cwd = folder(t);
  t.deepEqual(JSON.parse(JSON.stringify(loadSettings({ PORT: '', SMTP_HOST: ' "" ' }, cwd))), {
    host: '127.0.0.1',
    port: 8000,
    serverUrl: 'http://localhost:8000',
    dataDir: join(cwd, 'data'),
    configDir: join(cwd, 'config'),
    trustedProxies: ['loopback'],
    logLevel: 'info',
    name: 'Gatehouse',
    allowedDomains: [],
    requireSecondFactor: 'nobody',
    auditRetentionDays: 365,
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
    SMTP_FROM: ['Acme', 'Acme\r\nBcc: x <a@acme.com>'],
    SMTP_TLS: ['never'],
    TRUSTED_PROXIES: ['nginx', '10.0.0.0/33', '0.0.0.0/0', '10.1', ','],
    HTTPS_PROXY: ['socks5://a:hunter2@proxy:1080', 'http://a:12/hunter2@proxy'],
  };
  for (const [name, values] of Object.entries(unusable)) {
    for (const value of values) refuses(t, { [name]: value }, {}, new RegExp(`^${name} (?!needs)`));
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
      t.notThrows(() => load(t, { [name]: url }));
    }
    for (const url of ['http://a.example', 'http://127.0.0.1.example', 'http://localhost@a.example', 'file:///x']) {
      refuses(t, { [name]: url }, {}, new RegExp(`^${name} must be an https URL`));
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

test('.env lies beneath the environment, and only withDotenv reads it', (t) => {
  const files = { '.env': 'PORT=1\nHOST=::\nMETRICS_TOKEN_FILE=missing\nLOG_LEVEL= # later\n' };
  t.like(load(t, { PORT: '2', HOST: '', METRICS_TOKEN: 'm' }, files), { port: 2, host: '::', metricsToken: 'm' });
  t.is(loadSettings({}, folder(t, files)).port, 8000);
});

test('.env takes export, quotes, comments and values over several lines', (t) => {
  const text = `  export A = 1  \nB="x # y" # "z"\nSMTP_PASSWORD='a#b\\n$c'\nC="one,\n  two"\nD=it's # a 'note'\n`;
  t.deepEqual(withDotenv({}, folder(t, { '.env': text })), {
    A: '1',
    B: 'x # y',
    SMTP_PASSWORD: 'a#b\\n$c',
    C: 'one,\n  two',
    D: "it's",
  });
});

test('a .env line with no single meaning is refused by its number', (t) => {
  for (const [line, cause] of Object.entries({
    'SMTP_PASSWORD hunter2': 'not NAME=value',
    'PORT=2': 'repeated from line 1',
    'SMTP_PASSWORD=hunter2#x': 'has a #',
    'CF_ACCESS_DOMAIN_ALLOW=#acme.com': 'has a #',
    'SMTP_PASSWORD="hunter2': 'not closed',
    'CF_ACCESS_DOMAIN_ALLOW="" acme.com': 'after the closing',
    'OTHER="x\nCF_ACCESS_DOMAIN_ALLOW=acme.com\nMORE=y"': 'not closed',
    'SMTP_PASSWORD="hunter2\\n"': 'backslash',
    'SMTP_PASSWORD=“hunter2”': 'typographic',
  })) {
    refuses(t, {}, { '.env': `PORT=1\n${line}\n` }, new RegExp(`\\.env, line 2: .*${cause}`));
  }
  refuses(t, {}, { '.env': `SMTP_PASSWORD=\${hunter2}` }, /line 1: .*not expanded/);
});

test('both files mean the same in every encoding and with every line end', (t) => {
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');
  const ways: ((text: string) => string | Buffer)[] = [
    (text) => `\uFEFF${text}`,
    (text) => text.replaceAll('\n', '  \r\n'),
    (text) => text.replaceAll('\n', '\r'),
    (text) => utf16(`\uFEFF${text}`),
    (text) => utf16(`\uFEFF${text}`).swap16(),
    (text) => utf16(text),
    (text) => utf16(text).swap16(),
  ];
  for (const save of ways) {
    const files = {
      '.env': save('CF_ACCESS_DOMAIN_ALLOW=acme.com\nPORT=1\n'),
      ...yaml(save('allowed_domains:\n  - b.org\nname: Société\n')),
    };
    const expected = {
      port: 1,
      name: 'Société',
      allowedDomains: ['b.org'],
      cloudflare: { allowedDomains: ['acme.com'] },
    };
    t.like(load(t, ACCESS, files), expected);
  }
});

test('a legacy or mixed encoding is refused by its line', (t) => {
  refuses(t, {}, yaml(Buffer.from('# a\nname: Société\n', 'latin1')), /instance\.yaml, line 2: .*not UTF-8/);
  const added = 'CF_ACCESS_DOMAIN_ALLOW=acme.com\n';
  const mixed = (first: Buffer, second: Buffer) => ({ '.env': Buffer.concat([first, second]) });
  refuses(t, {}, mixed(Buffer.from('PORT=1\n'), Buffer.from(added, 'utf16le')), /line 2: .*mix of encodings/);
  refuses(t, {}, mixed(Buffer.from('\uFEFF# note', 'utf16le'), Buffer.from(added)), /line 1: UTF-8 was added/);
});

test('a file may hold 1 MiB and not a byte more', (t) => {
  const sized = (last: string, size: number) => `${'#'.repeat(size - last.length - 1)}\n${last}`;
  t.like(load(t, {}, { '.env': sized('PORT=1', MIB), ...yaml(sized('name: A', MIB)) }), { port: 1, name: 'A' });
  refuses(t, {}, { '.env': sized('PORT=1', MIB + 1) }, /\.env is over the limit of 1 MiB/);
  refuses(t, {}, yaml(sized('name: A', MIB + 1)), /instance\.yaml is over the limit of 1 MiB/);
});

test('the instance file is found under either name, and never skipped in silence', (t) => {
  t.is(load(t, { CONFIG_DIR: 'etc' }, { 'etc/instance.yml': 'name: A' }).name, 'A');
  t.is(load(t, {}, yaml('---\n# nothing yet\n')).name, 'Gatehouse');
  refuses(t, {}, { ...yaml(''), 'config/instance.yml': '' }, /both instance\.yaml and instance\.yml/);
  refuses(t, {}, { 'config/instance.yaml.txt': '' }, /Rename it/);
  refuses(t, {}, { 'config/instance.yaml/x': '' }, /is a folder/);
  refuses(t, { CONFIG_DIR: 'missing' }, {}, /^CONFIG_DIR .*does not exist/);
  refuses(t, { CONFIG_DIR: 'config/instance.yaml' }, yaml(''), /^CONFIG_DIR .*not a folder/);
  const cwd = folder(t);
  symlinkSync('unmounted', join(cwd, 'config'));
  t.throws(() => loadSettings({}, cwd), { instanceOf: SettingsError, message: /links to something/ });
});

test('an unknown key is named with its line and the nearest known one', (t) => {
  refuses(t, {}, yaml('name: A\nallowedDomains: [a.com]'), /line 2: .*"allowedDomains"\. Did you mean allowed_domains/);
  refuses(t, {}, app('alow: {roles: [admin]}'), /line 4: .*Did you mean allow\?/);
  refuses(t, {}, app('allow:\n      group: ops'), /line 5: .*Did you mean groups\?/);
  refuses(t, {}, yaml('__proto__: {name: A}'), /unknown key/);
});

test('YAML with no single meaning is refused by its line', (t) => {
  for (const [text, message] of Object.entries({
    'apps:\n\t- name: a': /line 2: .*tab/,
    'apps:\n\u00a0\u00a0- name: a': /line 2: .*no-break/,
    'allowed_domains: [a.com]\nallowed_domains: []': /line 2: .*repeated from line 1/,
    'name: A\n---\nallowed_domains: [a.com]': /line 2: .*second document/,
    'allowed_domains:\n  - *.acme.com': /line 2: .*Wildcards/,
    'allowed_domains:\n  - @acme.com': /line 2: .*in quotes/,
    'allowed_domains:\n  - a.com\n  - ada@b.com': /line 3: .*not a domain/,
    'allowed_domains: #acme.com': /line 1: .*nothing after it/,
    'allowed_domains: [""]': /line 1: .*only separators/,
    'name: A\n  allowed_domains: [a.com]': /line 1: .*not valid YAML/,
    'audit_retention_days: 0': /line 1: .*whole number/,
    'name: A\nallowed_domains:\u00a0[a.com]': /line 2: .*no-break/,
    '```yaml\nname: A\n```': /line 1: .*code fence/,
    '- name': /line 1: the file must be/,
  })) {
    refuses(t, {}, yaml(text), message);
  }
});

test('an app is read whole, and a tag that looks like a number stays text', (t) => {
  const files = app(`upstream: http://127.0.0.1:3000/
    allow: {roles: Admin, groups: [007], users: [Ada@Acme.com]}
    public: [/health/, /café menu]
    cloudflare_aud: 4714e1358065`);
  t.deepEqual(load(t, ACCESS, files).apps, [
    {
      name: 'wiki',
      url: 'https://wiki.acme.com',
      upstream: 'http://127.0.0.1:3000',
      allow: { roles: ['admin'], groups: ['007'], users: ['ada@acme.com'] },
      public: ['/health', '/café menu'],
      cloudflareAudiences: ['4714e1358065'],
    },
  ]);
  t.regex(load(t, {}, files).warnings.join(), /cloudflare_aud .* has no effect/);
});

test('apps may share rules through anchors', (t) => {
  const text =
    'apps:\n- &a {name: a, url: "https://a.com", allow: {roles: admin}}\n- {<<: *a, name: b, url: "https://b.com"}';
  t.like(load(t, {}, yaml(text)).apps[1], { name: 'b', url: 'https://b.com', allow: { roles: ['admin'] } });
});

test('an allow that names nobody is an error, not an open door', (t) => {
  for (const allow of ['', '{}', '""', '{roles: [], users: []}']) {
    refuses(t, {}, app(`allow: ${allow}`), /line 4: apps\.allow is empty/);
  }
  refuses(t, {}, app('allow: {roles: [owner]}'), /viewer, analyst, admin/);
});

test('each app has its own name and host name, whatever the port', (t) => {
  const second = (name: string, url: string) => app(`\n  - name: ${name}\n    url: ${url}`);
  refuses(t, {}, second('Wiki', 'https://b.acme.com'), /line 5: .*its own name/);
  refuses(t, {}, second('a b', 'https://b.acme.com'), /line 5: apps\.name cannot be/);
  refuses(t, {}, second('b', 'https://WIKI.acme.com:8443'), /line 6: .*with the app wiki/);
  refuses(t, {}, second('b', 'https://b.acme.com/b'), /line 6: .*origin/);
  refuses(t, { SERVER_URL: 'http://wiki.acme.com:8000' }, app(''), /line 3: .*SERVER_URL/);
  refuses(t, {}, app('upstream: https://wiki.acme.com'), /line 4: .*loop/);
});

test('a public path must have one reading', (t) => {
  for (const path of ['', 'a', '/a/../b', '/a/.', '//', '/a;b', '/a\\b', '/a?b', '/a#b', '/a/*', '/a%2Fb', '/a, /b']) {
    refuses(t, {}, app(`public: ['${path}']`), /line 4: apps\.public cannot have/);
  }
  t.regex(load(t, {}, app('public: /')).warnings.join(), /none of it needs a sign-in/);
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

test('no slip around a domain in either file empties or widens the allowlist', (t) => {
  const cwd = folder(t, yaml(''));
  const slip = fc.string({ unit: fc.constantFrom(...'*@,;."\'`[]{}:-!&|>~\\ \t\n'), maxLength: 3 });
  const property = fc.property(slip, slip, fc.boolean(), (before, after, inYaml) => {
    const typed = `${before}acme.com${after}`;
    writeFileSync(join(cwd, '.env'), inYaml ? '' : `CF_ACCESS_DOMAIN_ALLOW=${typed}`);
    writeFileSync(join(cwd, 'config/instance.yaml'), inYaml ? `allowed_domains: ${typed}` : '');
    try {
      const domains = loadSettings(withDotenv(ACCESS, cwd), cwd).cloudflare?.allowedDomains ?? [];
      return domains.length > 0 && domains.every((domain) => domain.includes('acme.com') && typed.includes(domain));
    } catch (error) {
      return error instanceof SettingsError;
    }
  });
  t.notThrows(() => fc.assert(property, { ...SEEDED, numRuns: 500 }));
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
    ...Object.keys(appSchema.shape).map((key) => `apps.${key}`),
    ...Object.keys(allowSchema.shape).map((key) => `apps.allow.${key}`),
  ];
  t.deepEqual(documented.sort(), existing.sort());
});

test('the example in the manual loads without a warning', (t) => {
  const { apps, warnings } = load(t, {}, yaml(/```yaml\n([^`]+)```/.exec(MANUAL)?.[1] ?? ''));
  t.deepEqual([apps.length, warnings], [1, []]);
});
