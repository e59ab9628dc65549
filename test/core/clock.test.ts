import test from 'ava';
import { decodeJwt } from 'jose';
import { sweep } from '../../server/core/sweeper.ts';
import { createTrustedTime } from '../../server/core/trusted-time.ts';
import { startGate } from '../support/apps.ts';
import { bearer, send } from '../support/browser.ts';
import { DAY, HOUR, MINUTE, PASSWORD, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { startTeam } from '../support/team.ts';

const BOB = 'bob@example.com';

/** The sweeper of a process that has just started. `run` lets time really pass, and then sweeps. */
function sweeperOf({ services, clock }) {
  let uptime = 0;
  const trustedTime = createTrustedTime(services, () => uptime);
  return async function run(time = 0) {
    uptime += time;
    clock.advance(time);
    await sweep(services, await trustedTime());
  };
}

async function startSettled(t, options = {}) {
  const team = await startTeam(t, options);
  await eventually(() => team.db('state').whereNotNull('trusted_time').first());
  return team;
}

test('a start with the clock 400 days ahead destroys nothing', async (t) => {
  const team = await startSettled(t, { cloudflare: true });
  const { db, clock, root } = team;
  const { secret } = await team.tokenFor(root);
  const barred = await team.edge.headersFor(BOB);
  const bob = team.newBrowser(barred);
  await bob.submit(await bob.get('/logout'));
  await team.api('POST', `/api/users/${(await team.addUser('carol@example.com')).id}/invite`);
  const content = () =>
    Promise.all(['audit', 'tokens', 'sessions', 'links', 'assertions'].map((table) => db(table).pluck('id')));
  const before = await content();

  clock.advance(400 * DAY);
  const wrong = await startGatehouse(t, { beside: team });
  await eventually(() => wrong.logs.some(({ msg }) => /clock has jumped/.test(msg)));
  await sweeperOf(wrong)();
  await wrong.server.close();
  clock.advance(-400 * DAY);

  t.deepEqual(await content(), before);
  t.is(await team.browser.whoAmI(bearer(secret)), root.email);
  t.is(await team.admin.whoAmI(), root.email);
  t.is(await team.newBrowser(barred).whoAmI(), undefined);
});

test('after a long stop, old rows go at the pace of real time, and all of them after a week', async (t) => {
  const team = await startSettled(t, { instance: { audit_retention_days: 30 } });
  const left = async () => [(await team.db('sessions')).length > 0, (await team.db('audit')).length > 0];
  team.clock.advance(400 * DAY);
  const run = sweeperOf(team);
  await run();
  t.deepEqual(await left(), [true, true]);
  await run(6 * DAY);
  t.deepEqual(await left(), [false, true]);
  await run(DAY + MINUTE);
  t.deepEqual(await left(), [false, false]);
});

test('replicas do not add up their running times', async (t) => {
  const team = await startSettled(t, { instance: { audit_retention_days: 3 } });
  team.clock.advance(400 * DAY);
  let uptime = 0;
  const replicas = [1, 2, 3].map(() => createTrustedTime(team.services, () => uptime));
  for (; uptime <= 2 * DAY; uptime += DAY) for (const replica of replicas) await sweep(team.services, await replica());
  t.true((await team.db('audit')).length > 0);
});

test('entries that were written while the clock was behind are kept for their whole time', async (t) => {
  const team = await startSettled(t, { instance: { audit_retention_days: 30 } });
  const run = sweeperOf(team);
  const kept = async () => (await team.db('audit').where({ target: BOB })).length;
  team.clock.advance(-4000 * DAY);
  await run();
  await team.addUser(BOB);
  team.clock.advance(4000 * DAY);
  await run();
  await run(29 * DAY);
  t.is(await kept(), 1);
  await run(2 * DAY);
  t.is(await kept(), 0);
});

test('after the clock steps back, an app gets no JWT from the future', async (t) => {
  const { wiki, clock, addUser, tokenFor } = await startGate(t);
  const headers = bearer(await tokenFor(await addUser(BOB), 'wiki'));
  clock.freeze();
  for (const step of [0, 5 * SECOND, HOUR, 400 * DAY]) {
    clock.advance(-step);
    const { json } = await send(`${wiki}/`, { headers });
    t.is(decodeJwt(json.headers['x-gatehouse-assertion']).iat, Math.floor(clock.now() / SECOND));
  }
});

test("an app's cookie that was refused while the clock was ahead works once it is right", async (t) => {
  const { wiki, clock, signedIn } = await startGate(t);
  const { browser } = await signedIn(BOB);
  await browser.open(`${wiki}/`);
  clock.advance(400 * DAY);
  t.is((await browser.api('GET', `${wiki}/`)).status, 401);
  clock.advance(-400 * DAY);
  t.is((await browser.api('GET', `${wiki}/`)).status, 200);
});

test('no session, link or lock-out that was made while the clock was ahead lasts until that date', async (t) => {
  const { clock, addUser, signIn, browser, root } = await startTeam(t);
  const signInAsBob = (password) => browser.api('POST', '/auth/token', { email: BOB, password });
  const bob = await addUser(BOB);
  clock.advance(400 * DAY);
  const admin = await signIn(root.email);
  const { url } = (await admin.api('POST', `/api/users/${bob.id}/invite`)).json;
  t.is((await browser.get(url)).status, 200);
  for (let guess = 0; guess < 10; guess++) await signInAsBob('wrong');
  t.is((await signInAsBob(PASSWORD)).status, 429);

  clock.advance(-400 * DAY);
  t.is((await signInAsBob(PASSWORD)).status, 200);
  t.is(await admin.whoAmI(), undefined);
  t.is((await browser.get(url)).status, 410);
});
