import test from 'ava';
import pg from 'pg';
import { startPostgres } from '../support/postgres.ts';
import { runCommand } from '../support/process.ts';

const KEYS = { JWT_SECRET_KEY: 'j'.repeat(32), ENCRYPTION_KEY: 'e'.repeat(32) };

/** A PostgreSQL with an ordinary user, `team`, and the database that `sql` makes. */
async function withDatabase(t, sql) {
  const postgres = await startPostgres();
  t.teardown(postgres.close);
  const superuser = new pg.Client(postgres.url);
  await superuser.connect();
  t.teardown(() => superuser.end());
  await superuser.query("create user team password 'hunter2'");
  await superuser.query(sql);
  const url = `postgres://team:hunter2@${new URL(postgres.url).host}/tools`;
  const run = (command, query = '') => runCommand(t, [command], { env: { ...KEYS, DATABASE_URL: url + query } });
  return { superuser, run };
}

test("a database that is someone else's fails the check, and its fix lets an ordinary user migrate", async (t) => {
  const { superuser, run } = await withDatabase(t, 'create database tools');
  t.is((await run('migrate')).code, 1);
  t.regex((await run('doctor')).stdout, /^failed +database .*create tables\.\n +Fix: .*OWNER TO/m);

  await superuser.query('alter database tools owner to team');
  t.is((await run('migrate')).code, 0);
  t.regex((await run('doctor')).stdout, /^ok +database .*up to date/m);
});

test('a database that cannot hold every name earns a warning, before and after it is migrated', async (t) => {
  const { run } = await withDatabase(t, "create database tools owner team encoding 'LATIN1' template template0");
  const warning = /^warning +database .*encoding LATIN1.*\n +Fix: .*UTF8/m;
  t.regex((await run('doctor')).stdout, warning);
  await run('migrate');
  t.regex((await run('doctor')).stdout, warning);
});

test('TLS that was asked for is never skipped, and its failure points at sslmode', async (t) => {
  const { run } = await withDatabase(t, 'create database tools owner team');
  t.is((await run('migrate', '?sslmode=verify-full')).code, 1);
  for (const query of ['?sslmode=verify-full', '?sslmode=verify-full&sslrootcert=missing.pem']) {
    t.regex((await run('doctor', query)).stdout, /^failed +database .*\n +Fix: Check sslmode/m);
  }
});
