import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import test from 'ava';
import { TOTP } from 'otpauth';
import { loadSettings } from '../server/config/load.ts';
import { restoreBackup } from '../server/operations/backup/restore.ts';
import { bearer, wordsOf } from './support/browser.ts';
import { PASSWORD, startGatehouse } from './support/gatehouse.ts';
import { ROOT } from './support/process.ts';
import { freshEnv } from './support/workspace.ts';

// Release 0.1.0 wrote both fixtures, and every later one must open them: add new ones, and never rewrite these.
// Their secrets are the public values below.
const FIXTURES = join(ROOT, 'test/fixtures');
const ENCRYPTION_KEY = 'a-public-key-for-test-fixtures-only';
const TOKEN = `gth_${'0'.repeat(24)}_${'0'.repeat(64)}`;
const RECOVERY_CODE = '000000-000000-000000-000000';
const RFC_6238_SEED = 'GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ';

const instance = { audit_retention_days: 36_500 };

async function checkContent(t, env) {
  const { browser, server, audit } = await startGatehouse(t, { sqlite: true, env });
  t.like((await browser.api('GET', '/api/users?q=ada', undefined, bearer(TOKEN))).json.items, [
    { name: 'Adä', role: 'admin', groups: ['ops'] },
  ]);
  t.like((await browser.api('GET', '/api/users?q=bob', undefined, bearer(TOKEN))).json.items, [{ active: false }]);
  t.like(await audit('user.changed'), [{ target: 'bob@example.com', detail: { after: { active: false } } }]);
  t.is(await server.instance.setupLink(), undefined);

  const signIn = (code) => browser.api('POST', '/auth/token', { email: 'ada@example.com', password: PASSWORD, code });
  t.is((await signIn(undefined)).status, 401);
  t.is((await signIn(RECOVERY_CODE)).status, 200);
  const { json } = await signIn(new TOTP({ secret: RFC_6238_SEED }).generate());
  t.regex(wordsOf(await browser.get('/account', bearer(json.access_token))), /Laptop/);
}

test('a backup of format 1 can be restored', async (t) => {
  const env = await freshEnv(t, { instance });
  await restoreBackup(loadSettings(env), join(FIXTURES, 'format-1.jsonl'), { oldKey: ENCRYPTION_KEY });
  await checkContent(t, env);
});

test('a SQLite database of release 0.1.0 can be served', async (t) => {
  const env = await freshEnv(t, { instance, sqlite: true });
  mkdirSync(env.DATA_DIR);
  writeFileSync(join(env.DATA_DIR, 'gatehouse.sqlite'), gunzipSync(readFileSync(join(FIXTURES, '0.1.0.sqlite.gz'))));
  await checkContent(t, { ...env, ENCRYPTION_KEY });
});
