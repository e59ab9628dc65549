import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { loadSettings } from '../../server/config/load.ts';
import { inspect } from '../../server/db/connect.ts';
import { migrationNames } from '../../server/db/migrations.ts';
import { startUpstream } from '../support/apps.ts';
import { startBalancer } from '../support/balancer.ts';
import { bearer, createBrowser, send } from '../support/browser.ts';
import { startEdge } from '../support/edge.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { startPostgres } from '../support/postgres.ts';
import { startServerProcess } from '../support/process.ts';
import { startProvider } from '../support/provider.ts';
import { freshEnv, postgresEnv } from '../support/workspace.ts';

const ADMIN = { email: 'ada@example.com', password: PASSWORD };
const BOB = { email: 'bob@example.com', password: PASSWORD };

let postgres: Awaited<ReturnType<typeof startPostgres>>;
test.before(async () => {
  postgres = await startPostgres();
});
test.after.always(() => postgres?.close());

/** Two real processes, started together on one empty database, behind a balancer that alternates between them. */
async function startReplicas(t, more = {}) {
  const [balancer, upstream, edge] = await Promise.all([startBalancer(t), startUpstream(t), startEdge()]);
  t.teardown(edge.close);
  const [url, wiki] = [`http://localhost:${balancer.port}`, `http://wiki.one.test:${balancer.port}`];
  const instance = { allowed_domains: ['example.com'], apps: [{ name: 'wiki', url: wiki, upstream: upstream.url }] };
  const env = {
    ...(await freshEnv(t, { instance, sqlite: true })),
    ...(await postgresEnv(t, postgres.url)),
    ...edge.env,
    SERVER_URL: url,
    SEED_ADMIN_EMAIL: ADMIN.email,
    SEED_ADMIN_PASSWORD: ADMIN.password,
    ...more,
  };
  const [one, other] = await Promise.all([1, 2].map(() => startServerProcess(t, env)));
  const portOf = (replica) => Number(new URL(replica.url).port);
  balancer.ports = [one, other].map(portOf);

  return {
    url,
    wiki,
    edge,
    one,
    other,
    newBrowser: () => createBrowser(url),
    query: (look) => inspect(loadSettings(env), async (db) => look(db)),
    /** Sends all of `work`'s requests to one replica. */
    on(replica, work) {
      balancer.pinned = portOf(replica);
      return work().finally(() => {
        balancer.pinned = undefined;
      });
    },
  };
}

async function signIn(browser, person) {
  await browser.submit(await browser.get('/login/password'), person);
  return browser;
}

test('replicas that start together migrate once, and offer the same setup link', async (t) => {
  const { one, other, query } = await startReplicas(t, { SEED_ADMIN_EMAIL: '', SEED_ADMIN_PASSWORD: '' });
  t.deepEqual(await query((db) => db('knex_migrations').orderBy('id').pluck('name')), migrationNames());
  const [link] = /\S+\/setup\?token=\S+/.exec(one.stdout);
  t.true(other.stdout.includes(link));
});

test('a form from one replica is accepted by the other, and the session works on both', async (t) => {
  const { newBrowser, on, one, other } = await startReplicas(t);
  const browser = newBrowser();
  const form = await on(one, () => browser.get('/login/password'));
  t.is((await on(other, () => browser.submit(form, ADMIN))).location, '/dashboard');
  for (const replica of [one, other]) t.is(await on(replica, browser.whoAmI), ADMIN.email);
});

test('an OpenID sign-in begun on one replica finishes on the other, once', async (t) => {
  const provider = await startProvider(t);
  const { url, newBrowser, on, one, other } = await startReplicas(t, provider.envAs('OIDC'));
  provider.register([`${url}/auth/oidc/callback`]);
  provider.people.bob = { email: BOB.email, email_verified: true };
  const browser = newBrowser();

  const loginPage = await on(one, () => browser.open('/auth/oidc/login?next=%2Ftokens'));
  const twin = newBrowser();
  for (const [name, value] of browser.cookies) twin.cookies.set(name, value);
  let reply = await browser.post(loginPage.url, { account: 'bob' });
  while (reply.location.startsWith(provider.issuer)) reply = await browser.get(reply.location);

  t.like(await on(other, () => browser.open(reply.location)), { status: 200, url: `${url}/tokens` });
  t.is(await on(one, browser.whoAmI), BOB.email);
  await on(one, () => twin.open(reply.location));
  t.is(await twin.whoAmI(), undefined);
  t.is(provider.requests.filter((path) => path === '/token').length, 1);
});

test("each step of the gate's hand-off may meet the other replica, and its code is spent on both", async (t) => {
  const { wiki, newBrowser, on, one, other } = await startReplicas(t);
  const browser = await signIn(newBrowser(), ADMIN);

  const steps = [];
  let reply = { location: `${wiki}/page?a=1` };
  while (reply.location && steps.length < 10) {
    steps.push(reply.location);
    reply = await browser.get(reply.location);
  }
  t.like(reply.json, { url: '/page?a=1', headers: { 'remote-user': ADMIN.email } });

  const callback = steps.find((step) => step.includes('/_gatehouse/callback?code='));
  for (const replica of [one, other]) {
    browser.jarFor(wiki).delete('gatehouse_app');
    t.regex((await on(replica, () => browser.get(callback))).location, /\/_gatehouse\/start\?.*retries=1$/);
    t.false(browser.jarFor(wiki).has('gatehouse_app'));
  }
});

test('replicas that need a signing key at once make one, and each verifies what the other signs', async (t) => {
  const { url, wiki, edge, newBrowser, on, one, other, query } = await startReplicas(t);
  const keysOf = async (replica) => (await send(`${replica.url}/.well-known/jwks.json`)).json;
  const [keys, otherKeys] = await Promise.all([one, other].map(keysOf));
  t.deepEqual(otherKeys, keys);
  t.deepEqual(await query((db) => db('signing_keys').pluck('id')), [keys.keys[0].kid]);

  const headers = await edge.headersFor(BOB.email);
  for (const replica of [one, other]) {
    const received = (await on(replica, () => newBrowser().get(`${wiki}/`, headers))).json.headers;
    const jwt = received['x-gatehouse-assertion'];
    t.like((await jwtVerify(jwt, createLocalJWKSet(keys), { issuer: url, audience: wiki })).payload, {
      email: BOB.email,
    });
  }
});

test('two replicas allow ten guesses between them, not ten each', async (t) => {
  const { newBrowser, on, one, other } = await startReplicas(t);
  const attempt = async (password) => (await newBrowser().api('POST', '/auth/token', { ...ADMIN, password })).status;
  const statuses = await Promise.all(Array.from({ length: 16 }, () => attempt('not the password')));
  t.deepEqual(statuses.sort(), [...Array(10).fill(401), ...Array(6).fill(429)]);
  for (const replica of [one, other]) t.is(await on(replica, () => attempt(PASSWORD)), 429);
});

test('fifty first requests spread over both replicas make one user, one session and one sign-in', async (t) => {
  const { edge, newBrowser, query } = await startReplicas(t);
  const headers = await edge.headersFor(BOB.email);
  const replies = await Promise.all(Array.from({ length: 50 }, () => newBrowser().get('/auth/me', headers)));

  const users = await query((db) => db('users').where({ email: BOB.email }).pluck('id'));
  t.is(users.length, 1);
  t.deepEqual(
    replies.map(({ json }) => json.id),
    Array(50).fill(users[0]),
  );
  t.deepEqual(await query((db) => db('sessions').pluck('user_id')), users);
  const entries = await query((db) => db('audit').where({ target: BOB.email }).orderBy('id').pluck('action'));
  t.deepEqual(entries, ['user.created', 'sign_in']);
  t.is(edge.fetches, 2, 'each replica took part, and fetched the keys once');
});

test('a second after a deactivation on one replica, the other refuses every credential that it had cached', async (t) => {
  const { wiki, edge, newBrowser, on, one, other } = await startReplicas(t);
  const admin = await signIn(newBrowser(), ADMIN);
  const { id } = (await admin.api('POST', '/api/users', BOB)).json;
  const bob = await signIn(newBrowser(), BOB);
  await bob.open(`${wiki}/`);
  const token = async (app) => bearer((await bob.api('POST', '/auth/tokens', { name: 'script', app })).json.token);
  const assertion = await edge.headersFor(BOB.email);
  const ways = [
    [bob, '/auth/me', {}],
    [newBrowser(), '/auth/me', await token(undefined)],
    [newBrowser(), '/auth/me', assertion],
    [bob, `${wiki}/`, {}],
    [newBrowser(), `${wiki}/`, await token('wiki')],
    [newBrowser(), `${wiki}/`, assertion],
  ];
  const ask = async ([client, path, headers]) => (await client.api('GET', path, undefined, headers)).status;
  const statuses = () => on(other, () => Promise.all(ways.map(ask)));
  t.deepEqual(await statuses(), Array(6).fill(200));

  t.is((await on(one, () => admin.api('PATCH', `/api/users/${id}`, { active: false }))).status, 200);
  await sleep(1000);
  t.deepEqual(await statuses(), [401, 401, 401, 401, 401, 403]);
});

test('a replica that is killed takes nobody with it', async (t) => {
  const { wiki, newBrowser, on, one, other } = await startReplicas(t);
  const browser = await on(one, () => signIn(newBrowser(), ADMIN));
  await on(one, () => browser.open(`${wiki}/`));
  one.child.kill('SIGKILL');
  await one.exited;

  t.is(await on(other, browser.whoAmI), ADMIN.email);
  t.like((await on(other, () => browser.get(`${wiki}/`))).json, { headers: { 'remote-user': ADMIN.email } });
  t.is((await on(other, () => newBrowser().api('POST', '/auth/token', ADMIN))).status, 200);
});
