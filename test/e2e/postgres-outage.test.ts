import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { migrateDatabase } from '../../server/core/core.ts';
import { openDatabase } from '../../server/db/connect.ts';
import { isUnavailable } from '../../server/db/failures.ts';
import { startGate } from '../support/apps.ts';
import { bearer, createBrowser } from '../support/browser.ts';
import { startEdge } from '../support/edge.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { startPostgres, startRelay } from '../support/postgres.ts';
import { runCommand, startServerProcess } from '../support/process.ts';
import { postgresEnv } from '../support/workspace.ts';

const ADMIN = { email: 'ada@example.com', password: PASSWORD };
const LIMIT_MS = 5000;

async function onPostgres(t) {
  const postgres = await startPostgres();
  t.teardown(postgres.close);
  const env = await postgresEnv(t, postgres.url);
  const relay = await startRelay(t, env.DATABASE_URL);
  return { postgres, relay, env };
}

/** The contract's own limit, so this one thing is timed. */
const withinLimit = (reply) => Promise.race([reply.then(({ status }) => status), sleep(LIMIT_MS, 'no answer')]);

for (const how of ['is stopped', 'falls silent']) {
  test(`when PostgreSQL ${how}, whatever needs an identity is a 503 within 5 seconds, until it is back`, async (t) => {
    const { postgres, relay, env } = await onPostgres(t);
    const [begin, end, url] =
      how === 'is stopped' ? [postgres.stop, postgres.start, env.DATABASE_URL] : [relay.cut, relay.mend, relay.url];
    const edge = await startEdge();
    t.teardown(edge.close);
    const seed = { SEED_ADMIN_EMAIL: ADMIN.email, SEED_ADMIN_PASSWORD: ADMIN.password };
    const settings = { ...env, ...edge.env, ...seed, PORT: '0', DATABASE_URL: url };
    const server = await startServerProcess(t, settings);
    const [known, stranger] = [createBrowser(server.url), () => createBrowser(server.url)];
    await known.submit(await known.get('/login/password'), ADMIN);
    t.is(await known.whoAmI(), ADMIN.email);
    const newcomer = await edge.headersFor('bob@example.com');

    await begin();
    const limitPassed = sleep(LIMIT_MS);
    const firstReplies = [
      ...Array.from({ length: 10 }, () => stranger().api('POST', '/auth/token', ADMIN)),
      stranger().get('/dashboard', newcomer),
      stranger().get('/readyz'),
    ];
    t.deepEqual(new Set(await Promise.all(firstReplies.map(withinLimit))), new Set([503]));
    await limitPassed;
    t.is(await withinLimit(known.get('/dashboard')), 503, 'a cached session is no longer trusted');
    t.is((await stranger().get('/healthz')).status, 200);
    const doctor = await runCommand(t, ['doctor'], { env: settings });
    t.regex(doctor.stdout, /^failed +database .*cannot be used/m);

    await end();
    await eventually(async () => (await known.get('/readyz')).status === 200 && (await known.whoAmI()));
    t.is(await stranger().whoAmI(newcomer), 'bob@example.com');
    t.is((await stranger().api('POST', '/auth/token', ADMIN)).status, 200);
    t.is(server.child.exitCode, null);
    t.notRegex(server.stderr, /"level":"error"/);
  });
}

test('without PostgreSQL the gate passes nobody on, keeps public paths open, and counts the errors', async (t) => {
  const { postgres, env } = await onPostgres(t);
  const METRICS_TOKEN = 'a-token-for-the-outage-test';
  const gate = await startGate(t, { sqlite: true, env: { ...env, METRICS_TOKEN } });
  const { wiki, upstream } = gate;
  const { browser } = await gate.signedIn(ADMIN.email);
  t.is((await browser.open(`${wiki}/`)).status, 200);

  await postgres.stop();
  gate.clock.advance(LIMIT_MS);
  t.is((await browser.get(`${wiki}/`)).status, 503);
  t.is(upstream.seen.length, 1);
  const { status, json } = await browser.get(`${wiki}/public`);
  t.is(status, 200);
  t.falsy(json.headers['remote-user']);
  const { text } = await gate.newBrowser().get('/metrics', bearer(METRICS_TOKEN));
  t.regex(text, /^gatehouse_gate_decisions_total\{app="wiki",decision="error"\} 1$/m);

  await postgres.start();
  await eventually(async () => (await browser.get(`${wiki}/`)).json?.headers['remote-user'] === ADMIN.email);
});

test('half a change that was given up on is not committed along with the next one', async (t) => {
  const { relay, env } = await onPostgres(t);
  const settings = loadSettings({ ...env, DATABASE_URL: relay.url });
  await migrateDatabase(settings);
  const db = openDatabase(settings);
  t.teardown(db.close);
  const insert = async (tx, id) => tx('rate_limits').insert({ id, points: 1, expires_at: 0 });

  const abandoned = db.write(async (tx) => {
    await insert(tx, 'first half');
    relay.cut();
    await insert(tx, 'second half');
  });
  t.true(isUnavailable(await t.throwsAsync(abandoned)));
  relay.mend();

  await db.write((tx) => insert(tx, 'next'));
  t.deepEqual(await db.read('rate_limits').pluck('id'), ['next']);
});

test('a server whose database has fallen silent still stops when it is told to', async (t) => {
  const { relay, env } = await onPostgres(t);
  const server = await startServerProcess(t, { ...env, PORT: '0', DATABASE_URL: relay.url });
  relay.cut();
  t.is((await createBrowser(server.url).get('/readyz')).status, 503);
  server.child.kill('SIGTERM');
  t.is(await server.exited, 0);
});
