import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { SettingsError } from '../../server/config/settings.ts';

const KEYS = { JWT_SECRET_KEY: 'j'.repeat(32), ENCRYPTION_KEY: 'e'.repeat(32) };
const load = (rest) => loadSettings({ ...KEYS, DATABASE_URL: `postgres://ada:hunter2@${rest}` });

test('a URL that cannot be followed is refused with its fix, and without its password', (t) => {
  for (const [rest, message] of Object.entries({
    'one,two/x': /several hosts/,
    'one:5432,two:5432/x': /one host/,
    '/x?host=one,two': /several hosts/,
    'db/x?hostaddr=db': /no IP address/,
    'db/x?dbname=y': /Remove dbname/,
    'db/x?sslrootcert=system&sslmode=disable': /Write sslmode=verify-full/,
    'db/x?sslmode=verify-ca&uselibpqcompat=true': /Add sslrootcert=/,
    'db/x?gssencmode=require': /GSSAPI/,
    'db/x?sslmode=require&ssl_min_protocol_version=1.3': /Write TLSv1.2 or TLSv1.3/,
  })) {
    t.notRegex(t.throws(() => load(rest), { instanceOf: SettingsError, message }, rest).message, /hunter2/);
  }
});

test('a parameter that is not followed earns a warning, unless nothing depends on it', (t) => {
  for (const [query, warning] of Object.entries({
    'sslmod=require': /has sslmod, which has no effect/,
    'require_auth=scram-sha-256': /has require_auth,/,
    'password=a&hunter2': /has a parameter,/,
    'sslmode=requir': /counts as verify-full/,
    'channel_binding=require': /not enforced/,
  })) {
    t.regex(load(`db/x?${query}`).warnings.join(), warning);
  }
  const usual = 'sslmode=require&channel_binding=require&connect_timeout=10&keepalives=1&dbname=x&application_name=a';
  t.deepEqual(load(`[::1]:5432/x?${usual}`).warnings, []);
});
