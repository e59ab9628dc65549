import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import test from 'ava';
import { TOTP } from 'otpauth';
import { loadSettings } from '../../server/config/load.ts';
import { VERSION } from '../../server/config/package.ts';
import { decode, FORMAT_VERSION } from '../../server/operations/backup/format.ts';
import { restoreBackup } from '../../server/operations/backup/restore.ts';
import { TABLES } from '../../server/operations/backup/tables.ts';
import { createAuthenticator, signInWithPasskey } from '../support/authenticator.ts';
import { bearer } from '../support/browser.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { ROOT } from '../support/process.ts';
import { freshEnv } from '../support/workspace.ts';

// See fixtures/README.md. These are the fixtures' secrets, which guard nothing else.
const ENCRYPTION_KEY = 'a-public-key-for-test-fixtures-only';
const TOKEN = `gth_${'0'.repeat(24)}_${'0'.repeat(64)}`;
const RECOVERY_CODE = '000000-000000-000000-000000';
const RFC_6238_SEED = 'GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ';
const PASSKEY = { id: Buffer.from('a public passkey'), seed: 'a public passkey' };
const SIGNING_KEY_ID = 'ozGlGzXtIJzAeOYIc4tpohtNRdij3xtDvyMQRDINqtg';

const FIXTURES = join(ROOT, 'test/fixtures');
const stored = readdirSync(FIXTURES).flatMap((name) => /^(.*)\.(?:jsonl|sqlite\.gz)$/.exec(name)?.[1] ?? []);
const instance = { audit_retention_days: 36_500 };

async function checkContent(t, { browser, server, audit }) {
  const { items } = (await browser.api('GET', '/api/users', undefined, bearer(TOKEN))).json;
  const [ada, bob] = ['ada@example.com', 'bob@example.com'].map((email) => items.find((user) => user.email === email));
  t.like(ada, { name: 'Adä', role: 'admin', groups: ['ops'] });
  t.false(bob.active);
  t.like(await audit('user.changed'), [{ target: bob.email, detail: { after: { active: false } } }]);
  t.is(await server.instance.setupLink(), undefined);
  t.like((await browser.get('/.well-known/jwks.json')).json.keys, [{ kid: SIGNING_KEY_ID }]);

  const signIn = (code) => browser.api('POST', '/auth/token', { email: ada.email, password: PASSWORD, code });
  t.is((await signIn(undefined)).status, 401);
  t.is((await signIn(RECOVERY_CODE)).status, 200);
  t.is((await signIn(new TOTP({ secret: RFC_6238_SEED }).generate())).status, 200);
  const userHandle = Buffer.from(ada.id).toString('base64url');
  await signInWithPasskey(browser, createAuthenticator(PASSKEY), { userHandle, counter: 2 });
  t.is(await browser.whoAmI(), ada.email);
}

const schemaOf = ({ db }) => db('sqlite_master').select('name', 'sql').orderBy('name');

for (const release of new Set([...stored, VERSION])) {
  test(`a backup of release ${release} can be restored`, async (t) => {
    const env = await freshEnv(t, { instance });
    await restoreBackup(loadSettings(env), join(FIXTURES, `${release}.jsonl`), { oldKey: ENCRYPTION_KEY });
    await checkContent(t, await startGatehouse(t, { sqlite: true, env }));
  });

  test(`a SQLite database of release ${release} can be served, and ends with the tables of a new one`, async (t) => {
    const env = { ...(await freshEnv(t, { instance, sqlite: true })), ENCRYPTION_KEY };
    const database = gunzipSync(readFileSync(join(FIXTURES, `${release}.sqlite.gz`)));
    mkdirSync(env.DATA_DIR);
    writeFileSync(join(env.DATA_DIR, 'gatehouse.sqlite'), database);
    const upgraded = await startGatehouse(t, { sqlite: true, env });
    await checkContent(t, upgraded);
    // They differ if a released migration was edited, where a new one should have been added.
    t.deepEqual(await schemaOf(upgraded), await schemaOf(await startGatehouse(t, { sqlite: true })));
  });
}

test('a release with more columns and tables reads an earlier backup, and fills in what it lacks', async (t) => {
  const version = FORMAT_VERSION + 1;
  const withMotto = (since) =>
    TABLES.map((table) => {
      const added = { ...table.added, motto: { since, value: 'none' } };
      return table.name === 'users' ? { ...table, columns: [...table.columns, 'motto'], added } : table;
    });
  async function usersIn(tables) {
    const users = [];
    const { rows } = await decode([readFileSync(join(FIXTURES, '0.1.0.jsonl'))], { version, tables });
    for await (const { table, row } of rows) if (table.name === 'users') users.push(row);
    return users;
  }
  const users = await usersIn([...withMotto(version), { name: 'mottos', columns: ['id'], since: version }]);
  t.deepEqual(
    users.map(({ motto }) => motto),
    ['none', 'none'],
  );
  // A column or table that its own format should have had, or cannot have, is damage.
  await t.throwsAsync(usersIn(withMotto(1)), { message: /damaged/ });
  await t.throwsAsync(usersIn(TABLES.map((table) => ({ ...table, since: version }))), { message: /damaged/ });
});
