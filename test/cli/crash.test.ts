import { existsSync, mkdirSync, watch } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import fc from 'fast-check';
import { migrationNames } from '../../server/db/migrations.ts';
import { bearer, createBrowser } from '../support/browser.ts';
import { keysAreFetched, startEdge } from '../support/edge.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { BUILT_COMMAND, startProcess, startServerProcess } from '../support/process.ts';
import { freshEnv } from '../support/workspace.ts';

const ADMIN = { email: 'ada@example.com', password: PASSWORD };
const SEED = { SEED_ADMIN_EMAIL: ADMIN.email, SEED_ADMIN_PASSWORD: ADMIN.password };

/** Repeats `step` until the server is gone. Any other failure fails the test. */
async function untilKilled(server, step) {
  try {
    for (;;) await step();
  } catch (error) {
    if (!server.child.killed || !/^E(CONN|PIPE)/.test(error.code)) throw error;
  }
}

async function acknowledged(request) {
  const reply = await request;
  if (reply.status >= 300) throw new Error(`${reply.url} answered ${reply.status}: ${reply.text}`);
  return reply.json;
}

test.serial(
  'after kill -9 among sign-ins and changes, all that was acknowledged is there, and nothing by half',
  async (t) => {
    const edge = await startEdge();
    t.teardown(edge.close);
    const env = { ...(await freshEnv(t)), ...edge.env, ...SEED };
    const told = { sessions: [], added: [], deactivated: [] };
    let people = 0;

    for (const delay of fc.sample(fc.noBias(fc.nat(150)), { seed: 8, numRuns: 5 })) {
      const server = await startServerProcess(t, env);
      const client = (headers = {}) => createBrowser(server.url, headers);
      const signIn = async () => (await acknowledged(client().api('POST', '/auth/token', ADMIN))).access_token;
      const admin = client(bearer(await signIn()));

      async function arrive() {
        const [browser, email] = [client(), `visitor${people++}@example.com`];
        await acknowledged(browser.get('/auth/me', await edge.headersFor(email)));
        told.sessions.push([browser.cookies.get('access_token'), email]);
      }
      async function addAndDeactivate() {
        const { id } = await acknowledged(admin.api('POST', '/api/users', { email: `added${people++}@example.com` }));
        told.added.push(id);
        await acknowledged(admin.api('PATCH', `/api/users/${id}`, { active: false }));
        told.deactivated.push(id);
      }
      const byPassword = async () => told.sessions.push([await signIn(), ADMIN.email]);

      await keysAreFetched(server.url, await edge.headersFor(ADMIN.email));
      await Promise.all([arrive(), addAndDeactivate()]);
      const steps = [arrive, arrive, addAndDeactivate, addAndDeactivate, byPassword];
      const kill = sleep(delay).then(() => server.child.kill('SIGKILL'));
      await Promise.all([...steps.map((step) => untilKilled(server, step)), kill, server.exited]);
    }

    const { db, audit, newBrowser } = await startGatehouse(t, { env });
    const users = await db('users');
    const inactive = users.filter(({ deactivated_at }) => deactivated_at !== null);
    const missing = (ids, rows) => ids.filter((id) => !rows.some((row) => row.id === id));
    t.deepEqual(missing(told.added, users), []);
    t.deepEqual(missing(told.deactivated, inactive), []);
    for (const [jwt, email] of told.sessions) t.is(await newBrowser(bearer(jwt)).whoAmI(), email);

    const targets = async (action) => (await audit(action)).map(({ target }) => target).sort();
    const emails = (rows) => rows.map(({ email }) => email).sort();
    t.deepEqual(await targets('user.created'), emails(users));
    t.deepEqual(await targets('user.changed'), emails(inactive));
    t.deepEqual(await targets('sign_in'), emails(await db('sessions').join('users', 'users.id', 'user_id')));
  },
);

/** Starts on an empty folder, and returns when the database file appears, which is just before the first migration. */
async function startFirstTime(t) {
  const env = { ...(await freshEnv(t, { sqlite: true })), ...SEED };
  mkdirSync(env.DATA_DIR);
  const watcher = watch(env.DATA_DIR);
  t.teardown(() => watcher.close());
  const appeared = new Promise((resolve) => watcher.once('change', resolve));
  const run = startProcess(t, process.execPath, [BUILT_COMMAND, 'serve'], { env });
  await Promise.race([appeared, run.exited]);
  return { env, run };
}

test.serial('after kill -9 during the first migration, the server starts again unaided', async (t) => {
  const undisturbed = await startFirstTime(t);
  const began = performance.now();
  await eventually(() => existsSync(join(undisturbed.env.DATA_DIR, 'jwt-secret.key')));
  // The keys are made right after the migration.
  const migrationTakes = performance.now() - began;
  undisturbed.run.child.kill('SIGKILL');
  const killed = [undisturbed];

  for (const percent of [0, ...fc.sample(fc.noBias(fc.nat(100)), { seed: 8, numRuns: 4 })]) {
    const start = await startFirstTime(t);
    await sleep((migrationTakes * percent) / 100);
    start.run.child.kill('SIGKILL');
    killed.push(start);
  }

  const interrupted = [];
  for (const { env, run } of killed) {
    await run.exited;
    const { db, browser, emails, logs } = await startGatehouse(t, { sqlite: true, env });
    t.deepEqual(await db('knex_migrations').orderBy('id').pluck('name'), migrationNames());
    t.deepEqual(await db.raw('pragma integrity_check'), [{ integrity_check: 'ok' }]);
    t.deepEqual(await emails(), [ADMIN.email]);
    t.is((await browser.api('POST', '/auth/token', ADMIN)).status, 200);
    interrupted.push(logs.some(({ msg }) => msg === 'migrated the database'));
  }
  t.true(interrupted.includes(true), 'some kill came before the migration had ended');
});
