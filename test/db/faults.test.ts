import test from 'ava';
import { openDatabase } from '../../server/db/connect.ts';
import { wordsOf } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { startTeam } from '../support/team.ts';

const BOB = { email: 'bob@example.com', password: PASSWORD };

/** Holds the write lock from another connection, as a stuck process would. */
async function lock(t, { services }) {
  const other = openDatabase(services.settings);
  let held: Promise<void>;
  const release = await new Promise((locked) => {
    held = other.write(() => new Promise(locked));
  });
  const mend = () => Promise.all([release(), held]);
  t.teardown(() => mend().then(other.close));
  return mend;
}

/** Lets the file grow no further, and makes every new row need room, so that SQLite itself reports a full disk. */
async function fill(_t, { services: { db } }) {
  await db.write(async (tx) => {
    await tx.raw('create table ballast (bytes)');
    for (const table of ['audit', 'rate_limits']) {
      await tx.raw(
        `create trigger ${table}_grows after insert on ${table} begin insert into ballast values (zeroblob(1e5)); end`,
      );
    }
    await tx.raw('pragma max_page_count = 1');
  });
  return () => db.write(async (tx) => tx.raw('pragma max_page_count = 100000'));
}

for (const [title, breakIt, sqlite] of [
  ['locked', lock, false],
  ['full', fill, true],
]) {
  test(`a ${title} database is a 503 that lets nobody in and changes nothing, and needs no restart`, async (t) => {
    const team = await startTeam(t, { cloudflare: true, sqlite });
    const { api, admin, newBrowser, edge, db, audit, logs } = team;
    const { user: bob, browser: bobs } = await team.signedIn(BOB.email);
    const [visitor, newcomer] = [newBrowser(), newBrowser(await edge.headersFor('alice@example.com'))];
    const [form, dashboard] = [await visitor.get('/login/password'), await bobs.get('/dashboard')];
    const stored = async () => [await db('users').orderBy('id'), await db('sessions').orderBy('id').pluck('id')];
    const [before, entries] = [await stored(), await audit()];

    const mend = await breakIt(t, team);
    const replies = Promise.all([
      visitor.submit(form, BOB),
      newcomer.get('/dashboard'),
      bobs.submit(dashboard),
      // A guess that cannot be counted is not judged either.
      visitor.api('POST', '/auth/token', { ...BOB, password: 'wrong' }),
      api('PATCH', `/api/users/${bob.id}`, { role: 'admin' }),
    ]);
    t.is((await admin.get('/dashboard')).status, 200, 'whoever is signed in can go on reading');
    for (const reply of await replies) {
      t.like(reply, { status: 503, headers: { 'retry-after': '5' } }, reply.url);
      t.regex(wordsOf(reply), /the database cannot be used/);
      t.notRegex(reply.cookies.join(), /access_token/);
    }
    t.is((await bobs.get('/auth/me')).json.role, 'analyst');
    t.true(logs.some(({ msg }) => /the database is unavailable/.test(msg)));

    await mend();
    t.deepEqual([await stored(), await audit()], [before, entries]);
    t.is((await visitor.submit(form, BOB)).location, '/dashboard');
    t.is(await newcomer.whoAmI(), 'alice@example.com');
    t.is((await api('PATCH', `/api/users/${bob.id}`, { active: false })).status, 200);
    t.is(await bobs.whoAmI(), undefined);
    t.false(logs.some(({ level }) => level === 'error'));
  });
}

test('sign-ins that wait behind a locked database are refused together, and not each after a wait of its own', async (t) => {
  const team = await startTeam(t);
  await team.addUser(BOB.email);
  const signIn = async () => (await team.newBrowser().api('POST', '/auth/token', BOB)).status;
  const burst = (length) => Array.from({ length }, signIn);
  t.deepEqual(new Set(await Promise.all(burst(30))), new Set([200]), 'a healthy server takes a burst');

  const mend = await lock(t, team);
  const replies = burst(8);
  // Whoever still waited after the first refusal would be signed in.
  await Promise.race(replies);
  await mend();
  t.deepEqual(await Promise.all(replies), Array(8).fill(503));
  t.is(await signIn(), 200);
});

test('refusals that a full database could not take are written once there is room', async (t) => {
  const team = await startTeam(t, { cloudflare: true, sqlite: true, env: { CF_ACCESS_DOMAIN_ALLOW: 'example.com' } });
  const mend = await fill(t, team);
  t.is(await team.newBrowser().whoAmI(await team.edge.headersFor('eve@evil.example')), undefined);
  t.deepEqual(await team.audit('sign_in.refused'), []);
  await mend();
  t.like(await team.audit('sign_in.refused'), [{ target: 'eve@evil.example', count: 1 }]);
});
