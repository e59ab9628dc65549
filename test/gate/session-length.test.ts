import test from 'ava';
import { startGate } from '../support/apps.ts';
import { bearer, send } from '../support/browser.ts';
import { HOUR, MINUTE, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { freshEnv } from '../support/workspace.ts';

async function atWiki(t, instance) {
  const gate = await startGate(t, { instance });
  gate.clock.freeze();
  const { user, browser } = await gate.signedIn('ada@example.com');
  await browser.open(`${gate.wiki}/`);
  const statusAfter = async (wait, url = `${gate.wiki}/`) => {
    gate.clock.advance(wait);
    return (await browser.api('GET', url)).status;
  };
  return { ...gate, user, browser, statusAfter };
}

for (const hours of [1, 720]) {
  test(`session_hours: ${hours} ends a session then, at Gatehouse and at an app, however busy it is`, async (t) => {
    const { statusAfter } = await atWiki(t, { session_hours: hours });
    t.is(await statusAfter(hours * HOUR - SECOND), 200);
    t.is(await statusAfter(0, '/auth/me'), 200);
    t.is(await statusAfter(SECOND), 401);
    t.is(await statusAfter(0, '/auth/me'), 401);
  });
}

test('a lower session_hours holds for sessions that began before it', async (t) => {
  const gate = await atWiki(t, {});
  const { CONFIG_DIR } = await freshEnv(t, { instance: { session_hours: 2 } });
  const restarted = await startGatehouse(t, { beside: gate, env: { CONFIG_DIR } });
  const status = async () => (await gate.browser.api('GET', `${restarted.url}/auth/me`)).status;
  gate.clock.advance(2 * HOUR - SECOND);
  t.is(await status(), 200);
  gate.clock.advance(SECOND);
  t.is(await status(), 401);
});

test('an Access session ends with its assertion, however long sessions are', async (t) => {
  const { browser, edge, db, clock } = await startGate(t, { cloudflare: true, instance: { session_hours: 720 } });
  const exp = Math.floor(clock.now() / SECOND) + 600;
  await browser.get('/dashboard', await edge.headersFor('ada@example.com', { exp }));
  t.deepEqual(await db('sessions').pluck('expires_at'), [exp * SECOND]);
});

for (const minutes of [1, 120]) {
  test(`idle_minutes: ${minutes} ends an unused session, and use of an app keeps it for Gatehouse too`, async (t) => {
    const { statusAfter, tokenFor, user, wiki, signIn, services } = await atWiki(t, { idle_minutes: minutes });
    const token = bearer(await tokenFor(user, 'wiki'));
    for (let turn = 0; turn < 8; turn++) t.is(await statusAfter(minutes * 20 * SECOND), 200);
    t.is(await statusAfter(minutes * MINUTE - SECOND, '/auth/me'), 200);

    t.is(await statusAfter(minutes * MINUTE), 401);
    await services.deferred.flush();
    t.is(await statusAfter(0, '/auth/me'), 401);
    t.is(await statusAfter(2 * MINUTE), 401);
    t.is((await send(wiki, { headers: token })).status, 200);
    const account = await (await signIn(user.email)).get('/account');
    t.notRegex(account.text, /href="\/account\/sessions\/[\w-]{16,}/);
  });
}

test('use at one replica keeps a session from idling at another', async (t) => {
  const gate = await atWiki(t, { idle_minutes: 30 });
  const replica = await startGatehouse(t, { beside: gate });
  t.is(await gate.statusAfter(20 * MINUTE), 200);
  await gate.services.deferred.flush();
  t.is(await gate.statusAfter(20 * MINUTE, `${replica.url}/auth/me`), 200);
});

test('an assertion that is still good begins a new session in the place of an idle one', async (t) => {
  const { browser, edge, db, clock, wiki } = await startGate(t, { cloudflare: true, instance: { idle_minutes: 5 } });
  const headers = await edge.headersFor('ada@example.com');
  for (const wait of [0, 6 * MINUTE, 2 * MINUTE]) {
    clock.advance(wait);
    t.is((await browser.get(`${wiki}/`, headers)).status, 200);
  }
  t.is((await db('sessions')).length, 2);
});
