import test from 'ava';
import { principalFromToken } from '../../server/identity/tokens/check.ts';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { DAY, MINUTE, SECOND, startGatehouse } from '../support/gatehouse.ts';

const SECRET = /gth_\w+/;
const APPS = [
  { name: 'grafana', url: 'https://grafana.test' },
  { name: 'wiki', url: 'https://wiki.test' },
  { name: 'payroll', url: 'https://payroll.test', allow: { roles: ['admin'] } },
];

async function startWithAlice(t, options = {}) {
  const gatehouse = await startGatehouse(t, options);
  const { user, browser } = await gatehouse.signedIn('alice@example.com');
  const ask = (fields = {}) => browser.api('POST', '/auth/tokens', { name: 'script', ...fields });
  const script = (token) => gatehouse.newBrowser(bearer(token));
  return { ...gatehouse, user, browser, ask, script, make: async (fields = {}) => (await ask(fields)).json };
}

test('a token acts as its owner, sets no cookie, and is shown only when it is made', async (t) => {
  const { ask, browser, script, audit, logs } = await startWithAlice(t);
  const made = await ask();
  t.like(made, { status: 201, json: { name: 'script', app: null }, headers: { 'cache-control': 'private, no-store' } });
  const { token, id, created_at, expires_at } = made.json;
  t.regex(token, /^gth_\w{80,}$/);
  t.is(Date.parse(expires_at) - Date.parse(created_at), 90 * DAY);

  t.like((await script(token).api('GET', '/auth/me')).json, { email: 'alice@example.com', method: 'token' });
  const page = await script(token).get('/tokens');
  t.is(page.status, 200);
  t.deepEqual(page.cookies, []);

  const list = await browser.api('GET', '/auth/tokens');
  t.like(list.json, { items: [{ id, name: 'script' }], next_cursor: null });
  t.like(await audit('token.created'), [{ actor: 'alice@example.com', detail: { id } }]);
  t.notRegex(list.text + page.text + JSON.stringify([logs, await audit()]), SECRET);
});

test('a token that is altered in any part is a 401, even beside a good cookie', async (t) => {
  const { make, browser } = await startWithAlice(t);
  const [{ token, id }, other] = [await make(), await make()];
  const flipped = token.slice(0, -1) + (token.endsWith('0') ? '1' : '0');
  for (const wrong of [flipped, token.slice(0, -1), token.slice(4), `gth_${id}`, token.replace(id, other.id), 'gth_']) {
    t.like(await browser.api('GET', '/auth/me', undefined, bearer(wrong)), {
      status: 401,
      json: { code: 'invalid_token' },
    });
  }
});

test('a token ends at its expiry, and one made with null never does', async (t) => {
  const { make, script, clock, signIn } = await startWithAlice(t);
  const lasting = await make({ expires_in_days: null });
  const brief = await make({ expires_in_days: 1 });
  t.is(lasting.expires_at, null);
  clock.advance(DAY - 30 * SECOND);
  t.is(await script(brief.token).whoAmI(), 'alice@example.com');
  clock.advance(30 * SECOND);
  t.is(await script(brief.token).whoAmI(), undefined);
  t.regex(wordsOf(await (await signIn('alice@example.com')).get('/tokens')), /script Expired/);
  clock.advance(4000 * DAY);
  t.is(await script(lasting.token).whoAmI(), 'alice@example.com');
});

test('a request is checked at each limit, and a misspelt field is refused', async (t) => {
  const { ask, browser } = await startWithAlice(t);
  const good = [{ expires_in_days: 1 }, { expires_in_days: 3650 }, { name: '😀'.repeat(200) }, { app: null }];
  for (const fields of good) t.is((await ask(fields)).status, 201);
  for (const fields of [
    ...[0, -1, 3651, 1.5, '30', false].map((days) => ({ expires_in_days: days })),
    ...[undefined, '', ' \n', 'x'.repeat(201), 7].map((name) => ({ name })),
    { app: 'grafana' },
    { app: '' },
    { expires_in: 1 },
  ]) {
    t.like(await ask(fields), { status: 400, json: { code: 'invalid_input' } }, JSON.stringify(fields));
  }
  t.is((await browser.api('GET', '/auth/tokens')).json.items.length, good.length);
});

test('a person has at most 100 live tokens, even asking at once, and expired ones do not count', async (t) => {
  const { ask, browser, services, user, clock, signIn } = await startWithAlice(t);
  for (let count = 0; count < 99; count++)
    await createToken(services, {}, user.id, { name: 'old', days: count === 0 ? 1 : null, app: null });
  const replies = await Promise.all([ask(), ask(), ask()]);
  t.deepEqual(replies.map(({ status }) => status).sort(), [201, 409, 409]);
  const page = await browser.submit(await browser.get('/tokens'), { name: 'one more' });
  t.is(page.status, 409);
  t.regex(wordsOf(page), /100 live tokens/);

  t.is((await browser.api('GET', '/auth/tokens')).json.items.length, 50);
  clock.advance(DAY);
  await signIn('alice@example.com', browser);
  t.is((await ask()).status, 201);
});

test('the list pages through every token once, even while they are being revoked', async (t) => {
  const { make, browser, services } = await startWithAlice(t);
  const ids = [];
  for (let count = 0; count < 5; count++) ids.push((await make()).id);
  await services.db.write(async (tx) => tx('tokens').whereIn('id', ids.slice(0, 4)).update({ created_at: 1000 }));

  const seen = [];
  for (let cursor = ''; cursor !== null; ) {
    const { json } = await browser.api('GET', `/auth/tokens?limit=2&cursor=${cursor}`);
    seen.push(...json.items.map(({ id }) => id));
    await browser.api('DELETE', `/auth/tokens/${seen.at(-1)}`);
    cursor = json.next_cursor;
  }
  t.is(seen[0], ids[4]);
  t.deepEqual(seen.sort(), ids.sort());
  t.is((await browser.api('GET', '/auth/tokens?limit=500')).status, 200);
  for (const query of ['limit=0', 'limit=501', 'limit=x', 'cursor=nonsense'])
    t.is((await browser.api('GET', `/auth/tokens?${query}`)).status, 400, query);
});

test('the last use is recorded at most once a minute', async (t) => {
  const { make, browser, script, clock } = await startWithAlice(t);
  const { token } = await make();
  const lastUse = async () => (await browser.api('GET', '/auth/tokens')).json.items[0].last_used_at;
  t.is(await lastUse(), null);
  await script(token).whoAmI();
  const first = await lastUse();
  t.truthy(first);

  clock.advance(30 * SECOND);
  // A revocation empties the cache, so this use is checked afresh.
  await browser.api('DELETE', `/auth/tokens/${(await make()).id}`);
  await script(token).whoAmI();
  t.is(await lastUse(), first);
  clock.advance(MINUTE);
  await script(token).whoAmI();
  t.true((await lastUse()) > first);
});

test('revoking applies on the next request, and within a second on another server', async (t) => {
  const world = await startWithAlice(t);
  const { make, browser, script, clock, audit } = world;
  const replica = await startGatehouse(t, { beside: world });
  const [{ id, token }, kept] = [await make(), await make()];
  t.truthy(await script(token).whoAmI());
  t.truthy(await replica.browser.whoAmI(bearer(token)));

  t.is((await browser.api('DELETE', `/auth/tokens/${id}`)).status, 204);
  t.is(await script(token).whoAmI(), undefined);
  clock.advance(SECOND);
  t.is(await replica.browser.whoAmI(bearer(token)), undefined);
  t.truthy(await script(kept.token).whoAmI());
  t.is((await browser.api('DELETE', `/auth/tokens/${id}`)).status, 404);
  t.is((await audit('token.revoked')).length, 1);
});

test("a token follows its owner's role, and deactivation ends it for good", async (t) => {
  const { make, script, services, user } = await startWithAlice(t);
  const asScript = script((await make()).token);
  t.truthy(await asScript.whoAmI());
  await updateUser(services, {}, user.id, { role: 'viewer' });
  t.is((await asScript.api('GET', '/auth/me')).json.role, 'viewer');
  for (const active of [false, true]) {
    await updateUser(services, {}, user.id, { active });
    t.is(await asScript.whoAmI(), undefined);
  }
});

test("someone else's token is neither listed nor found, except that an admin may revoke it", async (t) => {
  const { make, signedIn, script } = await startWithAlice(t);
  const { id, token } = await make();
  const { browser: bob } = await signedIn('bob@example.com');
  t.deepEqual((await bob.api('GET', '/auth/tokens')).json.items, []);
  t.is((await bob.api('DELETE', `/auth/tokens/${id}`)).status, 404);
  t.is((await bob.get(`/tokens/${id}/revoke`)).status, 404);
  const _csrf = /name="_csrf" value="([^"]+)"/.exec((await bob.get('/tokens')).text)[1];
  t.is((await bob.post(`/tokens/${id}/revoke`, { _csrf })).status, 404);
  t.truthy(await script(token).whoAmI());

  const { browser: admin } = await signedIn('root@example.com', { role: 'admin' });
  t.is((await admin.api('DELETE', `/auth/tokens/${id}`)).status, 204);
  t.is(await script(token).whoAmI(), undefined);
});

test('a token cannot make a token, though it may revoke itself; a session used as a Bearer can', async (t) => {
  const { make, script, browser } = await startWithAlice(t);
  const { id, token } = await make();
  t.like(await script(token).api('POST', '/auth/tokens', { name: 'heir' }), {
    status: 403,
    json: { code: 'token_not_allowed' },
  });
  t.is((await script(token).post('/tokens', { name: 'heir' })).status, 403);
  t.is((await script(token).api('DELETE', `/auth/tokens/${id}`)).status, 204);
  t.is((await script(browser.cookies.get('access_token')).api('POST', '/auth/tokens', { name: 'a' })).status, 201);
});

test('nobody makes a token without signing in, or from another site', async (t) => {
  const { browser, newBrowser, db } = await startWithAlice(t);
  t.is((await newBrowser().api('POST', '/auth/tokens', { name: 'a' })).status, 401);
  t.is((await newBrowser().api('GET', '/auth/tokens')).status, 401);
  t.is((await newBrowser().get('/tokens')).location, '/login?next=%2Ftokens');
  t.is((await browser.api('POST', '/auth/tokens', { name: 'a' }, { origin: 'https://evil.test' })).status, 403);
  t.is((await browser.post('/tokens', { name: 'a' })).status, 403);
  t.deepEqual(await db('tokens'), []);
});

test('a token for an app opens that app and nothing else, and any other token opens no app', async (t) => {
  const { make, script, services } = await startWithAlice(t, { instance: { apps: APPS } });
  const [forApp, plain] = [await make({ app: 'grafana' }), await make()];
  t.is(forApp.app, 'grafana');
  t.truthy(await principalFromToken(services, forApp.token, 'grafana'));
  t.is(await principalFromToken(services, forApp.token, 'wiki'), undefined);
  t.is(await script(forApp.token).whoAmI(), undefined);
  t.truthy(await script(plain.token).whoAmI());
  t.is(await principalFromToken(services, plain.token, 'grafana'), undefined);
});

test('the page makes a token, shows it once, keeps its name as text, and asks before revoking', async (t) => {
  const { browser, script } = await startWithAlice(t);
  const empty = await browser.get('/tokens');
  t.regex(wordsOf(empty), /You have no tokens/);
  const shown = await browser.submit(empty, { name: '<i>nightly</i>', expires_in_days: 'never' });
  const [token] = SECRET.exec(shown.text);

  const list = await browser.get('/tokens');
  t.regex(wordsOf(list), /<i>nightly<\/i> .*Never expires .*Never used/);
  t.notRegex(list.text, SECRET);
  const question = await browser.get(/href="([^"]*\/revoke)"/.exec(list.text)[1]);
  for (const page of [shown, list, question]) t.false(page.text.includes('<i>'));
  t.truthy(await script(token).whoAmI());

  t.regex(wordsOf(await browser.follow(browser.submit(question))), /The token is revoked.*You have no tokens/);
  t.is(await script(token).whoAmI(), undefined);
});

test('the form offers the apps that one may open, and keeps what was chosen after a mistake', async (t) => {
  const { browser } = await startWithAlice(t, { instance: { apps: APPS } });
  const form = await browser.get('/tokens');
  t.regex(form.text, /<option value="90" selected>/);
  t.notRegex(form.text, /payroll/);

  const again = await browser.submit(form, { name: ' ', expires_in_days: '7', app: 'wiki' });
  t.is(again.status, 400);
  t.regex(again.text, /Enter a name\..*<option value="7" selected>.*<option value="wiki" selected>/s);
  t.is((await browser.submit(form, { name: 'a', expires_in_days: 'soon' })).status, 400);
  const shown = await browser.submit(again, { name: 'bot', expires_in_days: '7', app: 'wiki' });
  t.regex(wordsOf(shown), /X-Gatehouse-Token: \$TOKEN" https:\/\/wiki\.test\//);
});
