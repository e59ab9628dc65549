import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { loadSettings, withDotenv } from '../../server/config/load.ts';
import { SettingsError } from '../../server/config/settings.ts';
import { ACCESS, folder, load, refuses, SEEDED, yaml } from '../support/settings.ts';

const MIB = 1024 * 1024;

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

test('what a shell would expand is refused, unless in single quotes', (t) => {
  const anywhere = [
    '$hunter2',
    `a\${hunter2}`,
    '$(hunter2)',
    'a`hunter2`',
    '$((1))',
    '$[1]',
    'pa$$',
    'a$1',
    '$_',
    '$?',
  ];
  const unquoted = ['`hunter2`', '~', '~/hunter2', '~root', 'a:~/b', '~+', '~0', '$"a"', '<(hunter2)', 'a\\ b', 'a\\'];
  const password = (value) => ({ '.env': `SEED_ADMIN_EMAIL=a@acme.com\nSEED_ADMIN_PASSWORD=${value}\n` });
  for (const value of [...anywhere, ...anywhere.map((each) => `"${each}"`), ...unquoted]) {
    refuses(t, {}, password(value), /line 2: SEED_ADMIN_PASSWORD .*a shell would.*single quotes/);
  }
  for (const value of [...anywhere, ...unquoted]) t.is(load(t, {}, password(`'${value}'`)).seedAdmin?.password, value);
  for (const value of ['a$', 'a$%b', 'a$.b', '5$ each', 'a~b', '~Q8x.Z_k', 'a*b?{c,d}!', 'CORP\\ada', '%HOME%']) {
    t.is(load(t, {}, password(`${value} # not $THIS`)).seedAdmin?.password, value);
  }
  t.is(load(t, {}, password('"~/a"')).seedAdmin?.password, '~/a');
  for (const name of ['DATA_DIR', 'SMTP_PASSWORD_FILE', 'no_proxy']) {
    refuses(t, {}, { '.env': `${name}=$HOME/x` }, /not expanded/);
  }
});

test('a line that a shell has expanded already is no obstacle, but one that Docker handed on is', (t) => {
  const files = { '.env': 'METRICS_TOKEN=$TOKEN' };
  t.is(load(t, { METRICS_TOKEN: 'expanded' }, files).metricsToken, 'expanded');
  refuses(t, { METRICS_TOKEN: '$TOKEN' }, files, /not expanded/);
});

test("another program's lines neither stop the start nor hide a setting", (t) => {
  const around = (lines) => ({
    '.env': Buffer.from(`PORT=1\n${lines}\nCF_ACCESS_DOMAIN_ALLOW="acme.com"\nLAST='x'\n`, 'latin1'),
  });
  const expected = { port: 1, cloudflare: { allowedDomains: ['acme.com'] } };
  for (const lines of [
    'OTHER',
    'export OTHER',
    'DB_PORT',
    'OTHER=1\nOTHER=2',
    'OTHER="open',
    "OTHER='open",
    'OTHER="a" b',
    'OTHER=$(date) `id` $PORT',
    'OTHER="a \\"\nb\nc"',
    'OTHER="-e PORT=2"',
    'DSN=HOST=db;PORT=2',
    'OTHER=Soci\xe9t\xe9 \x1b[0m\n# \xe9',
  ]) {
    t.like(load(t, ACCESS, around(lines)), expected, lines);
    t.is(load(t, ACCESS, around(lines)).warnings.length, 0, lines);
  }
  for (const line of ['source ./more.env', 'OTHER: 1', '[section]', '2FA=on', 'echo $PORT', 'other.org']) {
    const settings = load(t, ACCESS, around(line));
    t.like(settings, expected, line);
    t.regex(settings.warnings.join(), /skipped .* on line 2\./);
  }
});

test("a slip in one of Gatehouse's own settings is not taken for another program's line", (t) => {
  for (const lines of [
    'CF_ACCESS_DOMAIN_ALLOW',
    'CF_ACCESS_DOMAIN_ALLOW: acme.com',
    'CF_ACCESS_DOMAIN_ALLOWacme.com',
    'cf_access_domain_allow acme.com',
    'CF ACCESS DOMAIN ALLOW=acme.com',
    'CF_ACCESS_ALLOWED_DOMAINS: acme.com',
    'set CF_ACCESS_ALLOWED_DOMAINS=acme.com',
    'CF_ACCESS_DOMAIN\u200b_ALLOW=acme.com',
    '$env:CF_ACCESS_DOMAIN_ALLOW="acme.com"',
    '- SMTP_PASSWORD=hunter2',
    'smtp_password: hunter2',
    'PORT8000',
    'OTHER=1 CF_ACCESS_DOMAIN_ALLOW=acme.com',
    'OTHER=1CF_ACCESS_DOMAIN_ALLOW=acme.com',
    'OTHER="1"CF_ACCESS_DOMAIN_ALLOW=acme.com',
    'export OTHER=1 PORT=2',
    'CF_ACCESS_DOMAIN_ALLOW=\n\n  acme.com',
    'CF_ACCESS_DOMAIN_ALLOW=acme.com,\nother.org',
    'SMTP_PASSWORD=hunter2\x1b',
  ]) {
    refuses(t, {}, { '.env': lines }, /\.env, line \d: /);
  }
  refuses(t, {}, { '.env': 'CF_ACCESS_ALLOWED_DOMAINS="acme.com' }, /Rename it/);
  refuses(t, {}, { '.env': Buffer.from('A=1\nOIDC_NAME=Société', 'latin1') }, /line 2: .*not UTF-8/);
});

test('NODE_EXTRA_CA_CERTS in .env earns a warning, unless Node was started with it', (t) => {
  const files = { '.env': 'NODE_EXTRA_CA_CERTS=/etc/ca.pem' };
  t.regex(load(t, {}, files).warnings.join(), /^NODE_EXTRA_CA_CERTS has no effect in \.env.*real environment/);
  t.deepEqual(load(t, { NODE_EXTRA_CA_CERTS: '/etc/ca.pem' }, files).warnings, []);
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
