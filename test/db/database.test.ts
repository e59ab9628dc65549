import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { sweep } from '../../server/core/sweeper.ts';
import { connect, inspect, sqlitePath } from '../../server/db/connect.ts';
import { migrationNames } from '../../server/db/migrations.ts';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { DAY, HOUR, MINUTE, PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { ROOT, runCommand, startProcess, startServerProcess } from '../support/process.ts';
import { tableNames } from '../support/schema.ts';
import { freshEnv } from '../support/workspace.ts';

const count = async (db, table) => (await db(table).count({ count: '*' }))[0].count;

test('processes that start together on an empty database migrate it once, and seed one admin', async (t) => {
  const env = { ...(await freshEnv(t)), SEED_ADMIN_EMAIL: 'ada@example.com', SEED_ADMIN_PASSWORD: PASSWORD };
  const servers = await Promise.all([1, 2, 3].map(() => startServerProcess(t, env)));

  for (const { url } of servers) t.is((await fetch(`${url}/readyz`)).status, 200);
  await inspect(loadSettings(env), async (db) => {
    t.deepEqual(await db('knex_migrations').orderBy('id').pluck('name'), migrationNames());
    t.deepEqual(await db('users').pluck('email'), ['ada@example.com']);
  });
});

test("Knex's command line lists and runs the migrations, under the names that the built command uses", async (t) => {
  const env = await freshEnv(t);
  const knex = async (command) => {
    const args = [`${ROOT}node_modules/tsx/dist/cli.mjs`, `${ROOT}node_modules/knex/bin/cli.js`, command];
    const run = startProcess(
      t,
      process.execPath,
      [...args, '--knexfile', `${ROOT}knexfile.ts`, '--cwd', env.CONFIG_DIR],
      { env },
    );
    t.is(await run.exited, 0, run.stderr);
    return run.stdout;
  };
  t.deepEqual((await knex('migrate:status')).match(/^\d+_\w+/gm), migrationNames());
  await knex('migrate:latest');
  const built = await runCommand(t, ['migrate'], { env });
  t.is(built.code, 0);
  t.notRegex(built.stdout, /^Applied/m);
});

test('migrate names what it applied, and has nothing to do the second time', async (t) => {
  const env = await freshEnv(t);
  const applied = async () => (await runCommand(t, ['migrate'], { env })).stdout.match(/(?<=^Applied ).*/gm);
  t.deepEqual(await applied(), migrationNames());
  t.is(await applied(), null);
});

test('after a clean stop, the SQLite file alone holds everything', async (t) => {
  const { addUser, server, services } = await startGatehouse(t, { sqlite: true });
  await addUser('ada@example.com');
  await server.close();
  t.false(existsSync(`${sqlitePath(services.settings)}-wal`));
});

test('a database from a newer release is refused by every command, untouched', async (t) => {
  const { env, services, server } = await startGatehouse(t);
  await services.db.write(async (tx) => tx('knex_migrations').insert({ name: '999_future', batch: 2 }));
  await server.close();
  const { settings } = services;
  const content = () =>
    settings.databaseUrl
      ? inspect(settings, async (db) => [await db('knex_migrations'), await db('users')])
      : createHash('sha256')
          .update(readFileSync(sqlitePath(settings)))
          .digest('hex');
  const before = await content();

  for (const args of [
    ['serve'],
    ['migrate'],
    ['users', 'add', 'ada@example.com'],
    ['backup', 'file'],
    ['restore', 'file'],
    ['doctor'],
  ]) {
    const { code, stdout, stderr } = await runCommand(t, args, { env });
    t.is(code, 1, args[0]);
    t.regex(stdout + stderr, /newer release.*999_future/);
  }
  t.deepEqual(await content(), before);
});

test('every migration can be taken back and applied again', async (t) => {
  const { services, server } = await startGatehouse(t);
  await server.close();
  const db = connect(services.settings, { connections: 1, patient: true });
  t.teardown(() => db.destroy());
  await db.migrate.rollback(undefined, true);
  t.false(await db.schema.hasTable('users'));
  t.deepEqual((await db.migrate.latest())[1], migrationNames());
});

test('each kind of row is cleared once it is of no more use, and not before', async (t) => {
  const gatehouse = await startGatehouse(t, { instance: { audit_retention_days: 40 } });
  const { services, db, clock } = gatehouse;
  const { user } = await gatehouse.signedIn('ada@example.com');
  for (const days of [1, null]) await createToken(services, {}, user.id, { name: `${days}`, days, app: null });
  const after = async (time) => {
    clock.advance(time);
    await sweep(services);
    return {
      sessions: await count(db, 'sessions'),
      tokens: await count(db, 'tokens'),
      audit: (await count(db, 'audit')) > 0,
    };
  };

  t.deepEqual(await after(DAY + 5 * MINUTE), { sessions: 1, tokens: 2, audit: true });
  t.deepEqual(await after(30 * DAY - HOUR), { sessions: 0, tokens: 2, audit: true });
  t.deepEqual(await after(9 * DAY), { sessions: 0, tokens: 1, audit: true });
  t.deepEqual(await after(HOUR), { sessions: 0, tokens: 1, audit: false });
  t.is(await count(db, 'users'), 1);
});

test('expired rows are cleared 500 to a transaction', async (t) => {
  const { services, db, clock } = await startGatehouse(t);
  const rows = Array.from({ length: 1200 }, (_, id) => ({ id: `${id}`, points: 1, expires_at: clock.now() }));
  await services.db.write((tx) => tx.batchInsert('rate_limits', rows, 200).transacting(tx));
  clock.advance(HOUR);

  const deleted = [];
  const write = async (work) => deleted.push(await services.db.write(work));
  await sweep({ ...services, db: { ...services.db, write } });
  t.deepEqual(deleted, [500, 500, 200]);
  t.is(await count(db, 'rate_limits'), 0);
});

test('no table with an expiry is forgotten by the sweeper', async (t) => {
  const { services, db } = await startGatehouse(t);
  const swept = [];
  const read = (table) => swept.push(table) && db(table);
  await sweep({ ...services, db: { ...services.db, read } });
  for (const table of await tableNames(db)) {
    if (await db.schema.hasColumn(table, 'expires_at')) t.true(swept.includes(table), table);
  }
});
