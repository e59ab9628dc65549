import { join } from 'node:path';
import test from 'ava';
import pg from 'pg';
import { loadSettings } from '../../server/config/load.ts';
import { migrateDatabase } from '../../server/core/core.ts';
import { connect, openDatabase } from '../../server/db/connect.ts';
import { isUnavailable } from '../../server/db/failures.ts';
import { createBrowser } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { startPgBouncer, startPostgres } from '../support/postgres.ts';
import { runCommand, startServerProcess } from '../support/process.ts';
import { postgresEnv, temporaryFolder } from '../support/workspace.ts';

const ADMIN = { email: 'ada@example.com', password: PASSWORD };
const LIMITS = `select current_setting('statement_timeout') as statement,
  current_setting('idle_in_transaction_session_timeout') as idle`;
const WAYS = {
  'with no pooler': undefined,
  'behind PgBouncer as Debian installs it': {},
  // Fewer server connections than Gatehouse has, so that they do change hands.
  'behind PgBouncer in transaction mode': { pool_mode: 'transaction', default_pool_size: 2 },
  'behind a PgBouncer that ignores the limits of a new connection': {
    pool_mode: 'transaction',
    ignore_startup_parameters: 'statement_timeout,idle_in_transaction_session_timeout',
  },
};

let postgres: Awaited<ReturnType<typeof startPostgres>>;
test.before(async () => {
  postgres = await startPostgres();
});
test.after.always(() => postgres.close());

async function databaseBehind(t, pooler) {
  const env = await postgresEnv(t, postgres.url);
  const direct = env.DATABASE_URL;
  return { direct, env: { ...env, DATABASE_URL: pooler ? await startPgBouncer(t, direct, pooler) : direct } };
}

async function clientOf(t, url) {
  const client = new pg.Client(url);
  await client.connect();
  t.teardown(() => client.end());
  return client;
}

for (const [way, pooler] of Object.entries(WAYS)) {
  test(`${way}, reads and writes have the time limits, and migrations and other programs do not`, async (t) => {
    const { env } = await databaseBehind(t, pooler);
    const settings = loadSettings(env);
    await migrateDatabase(settings);
    const db = openDatabase(settings);
    t.teardown(db.close);
    const limitsOn = async (knex) => (await knex.raw(LIMITS)).rows[0];

    await t.throwsAsync(db.read('no_such_table'), { code: '42P01' });
    const undone = db.write(async (tx) => {
      await tx('rate_limits').insert({ id: 'undone', points: 1, expires_at: 0 });
      await tx('no_such_table');
    });
    await t.throwsAsync(undone, { code: '42P01' });
    await db.read.transaction(limitsOn);
    const seen = await Promise.all([db.write(limitsOn), ...Array.from({ length: 8 }, () => limitsOn(db.read))]);
    t.deepEqual(seen, Array(9).fill({ statement: '3s', idle: '10s' }));
    t.deepEqual(await db.read('rate_limits'), []);

    const patient = connect(settings, { connections: 1, patient: true });
    const own = connect({ ...settings, databaseUrl: `${env.DATABASE_URL}?statement_timeout=900` }, { connections: 1 });
    t.teardown(() => Promise.all([patient.destroy(), own.destroy()]));
    t.deepEqual(await limitsOn(own), { statement: '900ms', idle: '10s' });
    t.deepEqual(await limitsOn(patient), { statement: '0', idle: '0' });
  });
}

for (const [way, pooler] of Object.entries(WAYS).slice(0, 3)) {
  test(`${way}, the server and the commands work, and a lock costs a queue one timeout`, async (t) => {
    const { env, direct } = await databaseBehind(t, pooler);
    const seed = { SEED_ADMIN_EMAIL: ADMIN.email, SEED_ADMIN_PASSWORD: ADMIN.password, PORT: '0' };
    const server = await startServerProcess(t, { ...env, ...seed });
    const signIn = async () => (await createBrowser(server.url).api('POST', '/auth/token', ADMIN)).status;
    t.is(await signIn(), 200);
    t.like(await runCommand(t, ['doctor'], { env }), { code: 0 });
    t.like(await runCommand(t, ['backup', join(temporaryFolder(t), 'file')], { env }), { code: 0 });

    const holder = await clientOf(t, direct);
    await holder.query('begin; update state set id = 1');
    const replies = Array.from({ length: 8 }, signIn);
    // Whoever still waited after the first refusal would be signed in.
    await Promise.race(replies);
    await holder.query('rollback');
    t.deepEqual(await Promise.all(replies), Array(8).fill(503));
    t.is(await signIn(), 200);
    t.notRegex(server.stderr, /"level":"error"/);
  });
}

test('reads that wait behind a locked table are refused together, and PostgreSQL drops those it was given', async (t) => {
  const { env, direct } = await databaseBehind(t, { pool_mode: 'transaction' });
  const settings = loadSettings(env);
  await migrateDatabase(settings);
  const db = openDatabase(settings);
  t.teardown(db.close);
  const [holder, watcher] = [await clientOf(t, direct), await clientOf(t, direct)];
  await holder.query('begin; lock table users');
  let sent = 0;
  db.read.on('query', () => sent++);

  const outcomes = await Promise.all(Array.from({ length: 12 }, () => db.read('users').catch(isUnavailable)));
  t.deepEqual(outcomes, Array(12).fill(true));
  t.is(sent, 4);
  await eventually(async () => (await watcher.query('select from pg_locks where not granted')).rowCount === 0);
  await holder.query('rollback');
  t.deepEqual(await db.read('users'), []);
});

test('options that PgBouncer refuses get a message with the fix', async (t) => {
  const { env } = await databaseBehind(t, {});
  env.DATABASE_URL += '?options=-c%20work_mem%3D8MB';
  t.regex((await runCommand(t, ['migrate'], { env })).stderr, /unsupported startup parameter.*ALTER ROLE/);
});
