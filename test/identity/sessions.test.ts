import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import { decodeJwt, decodeProtectedHeader, SignJWT, UnsecuredJWT } from 'jose';
import { commit } from '../../server/core/commit.ts';
import { storePassword } from '../../server/identity/passwords/passwords.ts';
import { revokeSessions } from '../../server/identity/sessions/sign-out.ts';
import { deleteUser, updateUser } from '../../server/identity/users/changes.ts';
import { findUser } from '../../server/identity/users/users.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { DAY, PASSWORD, SECOND, startGatehouse } from '../support/gatehouse.ts';

const BOB = { email: 'bob@example.com', password: PASSWORD };
const jwtOf = (browser) => browser.cookies.get('access_token');
const meAt = ({ newBrowser }, jwt) => newBrowser({ cookie: `access_token=${jwt}` }).get('/auth/me');

test('the cookie is a host-only HS256 JWT that names a row, and holds no role', async (t) => {
  const { browser, addUser, clock, db } = await startGatehouse(t);
  clock.freeze();
  await addUser(BOB.email, { role: 'admin', groups: ['ops'] });
  const reply = await browser.submit(await browser.get('/login/password'), BOB);

  const jwt = jwtOf(browser);
  t.true(reply.cookies.includes(`access_token=${jwt}; Path=/; Max-Age=86400; HttpOnly; SameSite=Lax`));
  t.is(reply.headers['cache-control'], 'private, no-store');
  t.is(decodeProtectedHeader(jwt).alg, 'HS256');
  t.deepEqual(Object.keys(decodeJwt(jwt)).sort(), ['aud', 'exp', 'iat', 'sid', 'sub']);
  t.deepEqual(await db('sessions').pluck('id'), [decodeJwt(jwt).sid]);
});

test('both cookies are Secure over HTTPS and on the https SERVER_URL, and not on a plain-HTTP LAN', async (t) => {
  const { newBrowser, addUser } = await startGatehouse(t, {
    env: { SERVER_URL: 'https://auth.example.com', TRUSTED_PROXIES: '192.0.2.1' },
  });
  await addUser(BOB.email);
  for (const [headers, secure] of [
    [{ host: 'nas.lan:8000' }, false],
    [{ host: 'nas.lan', 'x-forwarded-proto': 'http' }, false],
    [{ host: 'nas.lan', 'x-forwarded-proto': 'https' }, true],
    [{ host: 'nas.lan', 'x-forwarded-proto': 'HTTPS, http' }, true],
    [{ host: 'auth.example.com' }, true],
    [{ host: 'AUTH.example.com:443', 'x-forwarded-proto': 'http' }, true],
  ]) {
    const browser = newBrowser(headers);
    const form = await browser.get('/login/password');
    const reply = await browser.submit(form, BOB, { headers: { origin: `http://${headers.host}` } });
    t.is(reply.location, '/dashboard');
    const names = secure
      ? ['__Host-gatehouse_session', '__Host-gatehouse_state', '__Host-gatehouse_state.sig', 'access_token']
      : ['access_token', 'gatehouse_state', 'gatehouse_state.sig'];
    t.deepEqual([...browser.cookies.keys()].sort(), names);
    for (const line of [...form.cookies, ...reply.cookies]) {
      t.is(/; secure/i.test(line), secure, `${JSON.stringify(headers)} ${line}`);
      t.regex(line, /; httponly/i);
      t.regex(line, /; samesite=lax/i);
      t.notRegex(line, /; domain/i);
    }
  }
});

test('the browser state never says who someone is', async (t) => {
  const { browser } = await (await startGatehouse(t)).signedIn(BOB.email);
  const state = JSON.parse(atob(browser.cookies.get('gatehouse_state')));
  t.deepEqual(
    Object.keys(state).filter((key) => !key.startsWith('_')),
    ['secret'],
  );
  browser.cookies.delete('access_token');
  t.is(await browser.whoAmI(), undefined);
});

test('a Bearer header in any letter case is judged alone, and a bad one never falls back to the cookie', async (t) => {
  const { signedIn } = await startGatehouse(t);
  const { browser } = await signedIn(BOB.email);
  const carol = jwtOf((await signedIn('carol@example.com')).browser);

  for (const scheme of ['Bearer', 'bearer', 'BEARER']) {
    t.is(await browser.whoAmI({ authorization: `${scheme} ${carol}` }), 'carol@example.com');
    for (const authorization of [scheme, `${scheme} junk`, `${scheme}\tgth_junk`, `${scheme} ${carol} more`]) {
      t.like(await browser.get('/auth/me', { authorization }), { status: 401, json: { code: 'invalid_token' } });
      t.like(await browser.get('/dashboard', { authorization }), {
        status: 401,
        headers: { 'www-authenticate': 'Bearer' },
      });
    }
  }
  t.is(await browser.whoAmI({ authorization: 'Basic Ym9iOg==' }), BOB.email);
});

test('a Bearer request needs no CSRF token, sets no cookie, and so cannot sign a browser in', async (t) => {
  const { signedIn, newBrowser } = await startGatehouse(t);
  const script = newBrowser(bearer(jwtOf((await signedIn(BOB.email)).browser)));
  t.is((await script.get('/account')).status, 200);
  t.is((await script.post('/login/password', BOB)).status, 400);
  t.is((await script.post('/logout', {}, { origin: 'https://elsewhere.example' })).location, '/login');
  t.is(await script.whoAmI(), undefined);
  t.is(script.cookies.size, 0);
});

test('only this server signs a session, and only its row says whose it is', async (t) => {
  const gatehouse = await startGatehouse(t);
  const root = await gatehouse.addUser('root@example.com', { role: 'admin' });
  const claims = decodeJwt(jwtOf((await gatehouse.signedIn(BOB.email)).browser));
  const sign = (changes, { key = gatehouse.services.secrets.jwtKey } = {}) =>
    new SignJWT({ ...claims, ...changes }).setProtectedHeader({ alg: 'HS256' }).sign(key);

  for (const jwt of [
    new UnsecuredJWT(claims).encode(),
    await sign({}, { key: Buffer.alloc(32) }),
    await sign({ sid: 'no-such-row' }),
    await sign({ sid: undefined }),
    await sign({ exp: undefined }),
    await sign({ aud: 'https://wiki.example.com' }),
  ]) {
    t.is((await meAt(gatehouse, jwt)).status, 401);
  }
  const boastful = await sign({ sub: root.id, role: 'admin' });
  t.like((await meAt(gatehouse, boastful)).json, { email: BOB.email, role: 'analyst' });
});

test('a session lasts 24 hours, however much it is used and though it is cached', async (t) => {
  const { signedIn, clock } = await startGatehouse(t);
  clock.freeze();
  const { browser } = await signedIn(BOB.email);
  clock.advance(DAY - 1);
  t.is(await browser.whoAmI(), BOB.email);
  clock.advance(1);
  t.is(await browser.whoAmI(), undefined);
  t.is(await browser.whoAmI(bearer(jwtOf(browser))), undefined);
  t.is((await browser.get('/account?tab=1')).location, '/login?next=%2Faccount%3Ftab%3D1');
});

test('a warm request makes no query and checks no signature', async (t) => {
  const { signedIn, newBrowser, edge, clock, db, services } = await startGatehouse(t, { cloudflare: true });
  clock.freeze();
  const { browser } = await signedIn(BOB.email);
  const headers = await edge.headersFor('alice@example.com');
  const visitors = [browser, newBrowser(bearer(jwtOf(browser))), newBrowser(headers)];
  const everyone = () => Promise.all(visitors.map((visitor) => visitor.whoAmI()));
  // The second round is the first with the cookie that Access set.
  await everyone();
  await everyone();

  const queries = [];
  db.on('query', ({ sql }) => /sessions|users|assertions/.test(sql) && queries.push(sql));
  // No cookie would verify under it.
  services.secrets.jwtKey = Buffer.alloc(32);
  t.deepEqual(await everyone(), [BOB.email, BOB.email, 'alice@example.com']);
  t.deepEqual(queries, []);
});

const resetPassword = (services, id) =>
  commit(services, {}, async (change) => storePassword(change, await findUser(change.tx, { id }), 'another hash'));
const REFUSED = { status: 401 };

for (const [title, change, expected] of [
  ['a revocation', (services, id) => revokeSessions(services, {}, id, 'all'), REFUSED],
  ['a deactivation', (services, id) => updateUser(services, {}, id, { active: false }), REFUSED],
  ['a deletion', (services, id) => deleteUser(services, {}, id), REFUSED],
  ['a password reset', resetPassword, REFUSED],
  ['a new role', (services, id) => updateUser(services, {}, id, { role: 'viewer' }), { json: { role: 'viewer' } }],
  ['a new group', (services, id) => updateUser(services, {}, id, { groups: ['ops'] }), { json: { groups: ['ops'] } }],
]) {
  test(`${title} applies on the next request, and within a second on another server`, async (t) => {
    const here = await startGatehouse(t);
    const there = await startGatehouse(t, { beside: here });
    here.clock.freeze();
    const { user, browser } = await here.signedIn(BOB.email);
    for (const server of [here, there]) t.is((await meAt(server, jwtOf(browser))).status, 200);

    await change(here.services, user.id);
    t.like(await meAt(here, jwtOf(browser)), expected);
    here.clock.advance(SECOND);
    t.like(await meAt(there, jwtOf(browser)), expected);
  });
}

test('a server whose database is slow waits for it, and does not let a revoked session in meanwhile', async (t) => {
  const here = await startGatehouse(t);
  const there = await startGatehouse(t, { beside: here });
  here.clock.freeze();
  const { user, browser } = await here.signedIn(BOB.email);
  t.is((await meAt(there, jwtOf(browser))).status, 200);

  const readers = await Promise.all(Array.from({ length: there.db.client.pool.max }, () => there.db.transaction()));
  await revokeSessions(here.services, {}, user.id, 'all');
  here.clock.advance(SECOND);
  const reply = meAt(there, jwtOf(browser));
  await sleep(600);
  await Promise.all(readers.map((reader) => reader.commit()));
  t.not((await reply).status, 200);
});

test('after 5 seconds without confirming its cache, a server answers 503 to whatever needs an identity', async (t) => {
  const { signedIn, newBrowser, edge, clock, db } = await startGatehouse(t, { cloudflare: true });
  clock.freeze();
  const { browser } = await signedIn(BOB.email);
  const alice = newBrowser(await edge.headersFor('alice@example.com'));
  for (const visitor of [browser, alice]) t.truthy(await visitor.whoAmI());

  await db.schema.renameTable('state', 'out_of_reach');
  clock.advance(2 * SECOND);
  t.is(await browser.whoAmI(), BOB.email);
  clock.advance(3 * SECOND);
  for (const visitor of [browser, alice]) {
    t.like(await visitor.get('/auth/me'), { status: 503, json: { code: 'unavailable' } });
    t.like(await visitor.get('/dashboard'), { status: 503, headers: { 'retry-after': '5' } });
    t.true(visitor.cookies.has('access_token'));
  }
  t.is((await browser.get('/healthz')).status, 200);

  await db.schema.renameTable('out_of_reach', 'state');
  await browser.whoAmI();
  t.is(await browser.whoAmI(), BOB.email);
});

test('signing out takes a POST, and ends that session alone, for a copy of its cookie too', async (t) => {
  const gatehouse = await startGatehouse(t);
  const { browser } = await gatehouse.signedIn(BOB.email);
  const phone = await gatehouse.signIn(BOB.email);
  const copy = jwtOf(browser);

  const question = await browser.get('/logout');
  t.is(await browser.whoAmI(), BOB.email);
  const page = await browser.follow(browser.submit(question));
  t.is(page.url, `${gatehouse.url}/login`);
  t.regex(wordsOf(page), /You have signed out/);
  t.false(browser.cookies.has('access_token'));
  t.is((await meAt(gatehouse, copy)).status, 401);
  t.is(await phone.whoAmI(), BOB.email);
  t.like(await gatehouse.audit('sign_out'), [{ actor: BOB.email, method: 'password' }]);
  t.is((await browser.submit(question)).location, '/login');
});

test('signing in again ends the session that the browser had', async (t) => {
  const gatehouse = await startGatehouse(t);
  const { browser } = await gatehouse.signedIn(BOB.email);
  const earlier = jwtOf(browser);
  await gatehouse.signIn(BOB.email, browser);
  t.is((await meAt(gatehouse, earlier)).status, 401);
  t.is(await browser.whoAmI(), BOB.email);
});

test("a form, sign-in included, needs this browser's own token and this origin", async (t) => {
  const { browser, newBrowser, addUser, url } = await startGatehouse(t);
  await addUser(BOB.email);
  const form = await browser.get('/login/password');
  const refused = [
    await browser.post('/login/password', BOB),
    await browser.submit(await newBrowser().get('/login/password'), BOB),
    await newBrowser().submit(form, BOB),
    await browser.submit(form, BOB, { headers: { origin: 'http://localhost:1' } }),
    await browser.submit(form, BOB, { headers: { origin: url, 'sec-fetch-site': 'same-site' } }),
  ];
  for (const reply of refused) t.is(reply.status, 403);
  t.is(await browser.whoAmI(), undefined);

  // A proxy that rewrites Host does not break a browser that sends Fetch Metadata.
  const headers = { origin: 'https://auth.example.com', 'sec-fetch-site': 'same-origin' };
  t.is((await browser.submit(form, BOB, { headers })).location, '/dashboard');
});

test('pages, redirects, errors and JSON all carry the security headers', async (t) => {
  const { browser } = await startGatehouse(t);
  const replies = [
    await browser.get('/login'),
    await browser.get('/dashboard'),
    await browser.get('/nowhere'),
    await browser.get('/auth/me'),
    await browser.post('/login/password'),
    await browser.request('PUT', '/login'),
  ];
  t.deepEqual(
    replies.map(({ status }) => status),
    [200, 302, 404, 401, 403, 405],
  );
  for (const { headers } of replies) {
    t.like(headers, {
      'cache-control': 'private, no-store',
      'referrer-policy': 'same-origin',
      'strict-transport-security': 'max-age=31536000',
      'x-content-type-options': 'nosniff',
      'x-frame-options': 'DENY',
    });
    t.regex(headers['content-security-policy'], /^default-src 'none';.*frame-ancestors 'none'/);
    t.notRegex(headers['content-security-policy'], /unsafe|form-action|upgrade-insecure/);
  }
});
