import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { VERSION } from '../../server/config/package.ts';
import { decode, FORMAT_VERSION } from '../../server/operations/backup/format.ts';
import { restoreBackup } from '../../server/operations/backup/restore.ts';
import { TABLES } from '../../server/operations/backup/tables.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { checkRelease, ENCRYPTION_KEY, FIXTURES, instance, RELEASES } from '../support/releases.ts';
import { freshEnv } from '../support/workspace.ts';

const schemaOf = ({ db }) => db('sqlite_master').select('name', 'sql').orderBy('name');

for (const release of RELEASES) {
  test(`a backup of release ${release} can be restored`, async (t) => {
    const env = await freshEnv(t, { instance });
    await restoreBackup(loadSettings(env), join(FIXTURES, `${release}.jsonl`), { oldKey: ENCRYPTION_KEY });
    await checkRelease(t, release, env);
  });

  test(`a SQLite database of release ${release} can be served, and ends with the tables of a new one`, async (t) => {
    const env = { ...(await freshEnv(t, { instance, sqlite: true })), ENCRYPTION_KEY };
    const database = gunzipSync(readFileSync(join(FIXTURES, `${release}.sqlite.gz`)));
    mkdirSync(env.DATA_DIR);
    writeFileSync(join(env.DATA_DIR, 'gatehouse.sqlite'), database);
    const upgraded = await checkRelease(t, release, env);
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

test("this release's backup fixture has a row of every table, and a value in every column that a format added", async (t) => {
  const lacking = new Set(
    TABLES.flatMap(({ name, added = {} }) => [name, ...Object.keys(added).map((column) => `${name}.${column}`)]),
  );
  const { rows } = await decode([readFileSync(join(FIXTURES, `${VERSION}.jsonl`))]);
  for await (const { table, row } of rows) {
    lacking.delete(table.name);
    for (const column of table.columns) if (row[column] !== null) lacking.delete(`${table.name}.${column}`);
  }
  t.deepEqual([...lacking], []);
});
