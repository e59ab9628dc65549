import test from 'ava';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { updateUser } from '../../server/identity/users/changes.ts';
import { startGate } from '../support/apps.ts';
import { bearer, send } from '../support/browser.ts';
import { MINUTE, startGatehouse } from '../support/gatehouse.ts';

const OPS_AUD = 'b'.repeat(64);

test('whatever is not a browser gets 401, and the app hears nothing', async (t) => {
  const { browser, wiki, upstream } = await startGate(t);
  t.like(await browser.api('GET', `${wiki}/`), { status: 401, location: undefined, json: { code: 'unauthenticated' } });
  t.like(await browser.post(`${wiki}/`), { status: 401, location: undefined });
  t.deepEqual(upstream.seen, []);
});

test('the app gets a JWT that the published key verifies, and every replica publishes the same key', async (t) => {
  const gate = await startGate(t, { cloudflare: true });
  const { browser, edge, wiki, url, clock } = gate;
  const headers = await edge.headersFor('žofie@example.com', { name: 'Žofie 王 100%' });
  const replica = await startGatehouse(t, { beside: gate });
  const [jwks, replicaJwks] = await Promise.all(
    [url, replica.url].map(async (base) => (await send(`${base}/.well-known/jwks.json`)).json),
  );
  t.deepEqual(replicaJwks, jwks);
  t.deepEqual(Object.keys(jwks.keys[0]).sort(), ['alg', 'crv', 'kid', 'kty', 'use', 'x', 'y']);

  for (const wait of [0, 6 * MINUTE]) {
    clock.advance(wait);
    const received = (await browser.get(`${wiki}/`, headers)).json.headers;
    t.like(received, { 'remote-user': '%C5%BEofie@example.com', 'remote-name': '%C5%BDofie %E7%8E%8B 100%25' });
    const expected = { issuer: url, audience: wiki, algorithms: ['ES256'], currentDate: new Date(clock.now()) };
    const { payload } = await jwtVerify(received['x-gatehouse-assertion'], createLocalJWKSet(jwks), expected);
    const { id } = (await browser.get('/auth/me', headers)).json;
    t.like(payload, {
      sub: id,
      email: 'žofie@example.com',
      name: 'Žofie 王 100%',
      role: 'analyst',
      exp: payload.iat + 300,
    });
    t.deepEqual(payload.groups, []);
  }
});

test('any one rule admits: a role or higher, a group, or an address', async (t) => {
  const allow = { roles: ['analyst'], groups: ['ops'], users: ['Guest@partner.com'] };
  const { signedIn, ops, audit } = await startGate(t, { apps: { ops: { allow } } });
  for (const [email, fields, status] of [
    ['analyst@example.com', {}, 200],
    ['admin@example.com', { role: 'admin' }, 200],
    ['member@example.com', { role: 'viewer', groups: ['x', 'ops'] }, 200],
    ['guest@partner.com', { role: 'viewer' }, 200],
    ['viewer@example.com', { role: 'viewer', groups: ['ops2'] }, 403],
  ]) {
    const { browser } = await signedIn(email, fields);
    t.is((await browser.open(`${ops}/`)).status, status, email);
    const dashboard = (await browser.get('/dashboard')).text;
    t.deepEqual(
      [dashboard.includes('wiki.one.test'), dashboard.includes('ops.two.test')],
      [true, status === 200],
      email,
    );
  }
  t.like(await audit('access.denied'), [{ target: 'viewer@example.com', detail: { app: 'ops' } }]);
});

test('a change of groups and a deactivation apply on the next request, with a warm cache', async (t) => {
  const { signedIn, services, ops, tokenFor, newBrowser } = await startGate(t, {
    apps: { ops: { allow: { groups: ['ops'] } } },
  });
  const { user, browser } = await signedIn('bob@example.com', { groups: ['ops'] });
  const script = newBrowser(bearer(await tokenFor(user, 'ops')));
  await browser.open(`${ops}/`);
  const statuses = async () => [
    (await browser.api('GET', `${ops}/`)).status,
    (await script.api('GET', `${ops}/`)).status,
  ];

  t.deepEqual(await statuses(), [200, 200]);
  await updateUser(services, {}, user.id, { groups: [] });
  t.deepEqual(await statuses(), [403, 403]);
  await updateUser(services, {}, user.id, { groups: ['ops'], role: 'viewer' });
  t.is((await browser.get(`${ops}/`)).json.headers['remote-role'], 'viewer');
  await updateUser(services, {}, user.id, { active: false });
  t.deepEqual(await statuses(), [401, 401]);
});

test("one app's cookie, token or AUD opens no other app and none of Gatehouse's pages, warm or cold", async (t) => {
  const { signedIn, newBrowser, edge, tokenFor, wiki, ops, url } = await startGate(t, {
    cloudflare: true,
    apps: { ops: { cloudflare_aud: OPS_AUD } },
  });
  const { user, browser } = await signedIn('root@example.com', { role: 'admin' });
  await browser.open(`${ops}/`);
  const asCookies = (jwt) => ({ cookie: `gatehouse_app=${jwt}; access_token=${jwt}` });
  const opsCookie = browser.jarFor(ops).get('gatehouse_app');

  for (const [title, headers, expected] of [
    ["the app's cookie", asCookies(opsCookie), [200, 401, 401]],
    ["the app's cookie as a Bearer", bearer(opsCookie), [401, 401, 401]],
    ["the app's token", bearer(await tokenFor(user, 'ops')), [200, 401, 401]],
    ["the app's token in its own header", { 'x-gatehouse-token': await tokenFor(user, 'ops') }, [200, 401, 401]],
    ["the app's AUD", await edge.headersFor(user.email, { aud: [OPS_AUD] }), [200, 401, 401]],
    ["Gatehouse's cookie", asCookies(browser.cookies.get('access_token')), [401, 401, 200]],
    ['a token for no app', bearer(await tokenFor(user)), [401, 401, 200]],
    ['the shared AUD', await edge.headersFor(user.email), [401, 200, 200]],
  ]) {
    for (const round of ['cold', 'warm']) {
      const statuses = [];
      for (const target of [`${ops}/`, `${wiki}/`, `${url}/auth/me`])
        statuses.push((await newBrowser().api('GET', target, undefined, headers)).status);
      t.deepEqual(statuses, expected, `${title}, ${round}`);
    }
  }
});

test('a credential that only ends like a cached one is refused', async (t) => {
  const { signedIn, tokenFor, edge, wiki } = await startGate(t, { cloudflare: true });
  const { user, browser } = await signedIn('bob@example.com');
  await browser.open(wiki);
  const credentials = {
    cookie: `gatehouse_app=${browser.jarFor(wiki).get('gatehouse_app')}`,
    'x-gatehouse-token': await tokenFor(user, 'wiki'),
    ...(await edge.headersFor('bob@example.com')),
  };
  for (const [name, value] of Object.entries(credentials)) {
    const altered = `${value.slice(0, -30)}${value.at(-30) === 'a' ? 'b' : 'a'}${value.slice(-29)}`;
    t.is((await send(wiki, { headers: { [name]: value } })).status, 200, name);
    t.is((await send(wiki, { headers: { [name]: altered } })).status, 401, name);
  }
});

test('apps that share an AUD still apply their own rules and get their own JWT', async (t) => {
  const { newBrowser, edge, wiki, ops } = await startGate(t, {
    cloudflare: true,
    apps: { ops: { allow: { roles: ['admin'] } } },
  });
  const browser = newBrowser(await edge.headersFor('alice@example.com'));
  for (const _round of ['cold', 'warm'])
    t.deepEqual([(await browser.get(`${wiki}/`)).status, (await browser.get(`${ops}/`)).status], [200, 403]);
});

test('a bad token never falls back to the cookie, even on a public path', async (t) => {
  const { signedIn, wiki } = await startGate(t);
  const { browser } = await signedIn('bob@example.com');
  await browser.open(`${wiki}/`);
  for (const path of ['/', '/public']) t.is((await browser.get(wiki + path, bearer('gth_wrong'))).status, 401);
});

test("an Access cookie yields to another person's assertion, and a password's cookie does not", async (t) => {
  const { newBrowser, signedIn, edge, wiki, emails } = await startGate(t, {
    cloudflare: true,
    env: { CF_ACCESS_DOMAIN_ALLOW: 'example.com' },
  });
  const who = async (browser, headers) => {
    const [cold, warm] = [await browser.get(`${wiki}/`, headers), await browser.get(`${wiki}/`, headers)];
    t.is(warm.status, cold.status);
    t.is(warm.json?.headers['remote-user'], cold.json?.headers['remote-user']);
    return warm.json?.headers['remote-user'] ?? warm.status;
  };
  const { browser: bob } = await signedIn('bob@example.com');
  await bob.open(`${wiki}/`);
  t.is(await who(bob, await edge.headersFor('dave@example.com')), 'bob@example.com');
  t.deepEqual(await emails(), ['bob@example.com']);

  const alice = newBrowser();
  await alice.get('/dashboard', await edge.headersFor('alice@example.com'));
  await alice.open(`${wiki}/`);
  t.is(await who(alice, await edge.headersFor('carol@example.com')), 'carol@example.com');
  t.is(await who(alice, await edge.headersFor('outsider@evil.com')), 403);
  t.is(await who(alice, { 'cf-access-jwt-assertion': 'junk' }), 'alice@example.com');
  alice.jarFor(wiki).set('gatehouse_app', 'stale');
  t.is(await who(alice, await edge.headersFor('carol@example.com')), 'carol@example.com');
});

test('someone whom Access admits but Gatehouse refuses gets a page with the reason, and no loop', async (t) => {
  const { browser, edge, wiki } = await startGate(t, {
    cloudflare: true,
    env: { CF_ACCESS_DOMAIN_ALLOW: 'example.com' },
  });
  const headers = await edge.headersFor('outsider@evil.com');
  const page = await browser.get(`${wiki}/`, headers);
  t.is(page.status, 403);
  t.regex(page.text, /domain of your address/);
  t.true(page.text.includes(`href="${wiki}/cdn-cgi/access/logout"`));
  t.is((await browser.get(`${wiki}/_gatehouse/assets/style.css`)).status, 200);
  t.like((await browser.get(`${wiki}/public`, headers)).json.headers, { 'remote-user': undefined });
});

test('an assertion counts only where a SameSite=Lax cookie would', async (t) => {
  const { newBrowser, edge, wiki } = await startGate(t, { cloudflare: true });
  const browser = newBrowser(await edge.headersFor('alice@example.com'));
  const crossSite = { 'sec-fetch-site': 'cross-site' };
  for (const [method, headers, status] of [
    ['GET', {}, 200],
    ['POST', {}, 200],
    ['POST', { origin: wiki }, 200],
    ['POST', { 'sec-fetch-site': 'same-origin', origin: 'null' }, 200],
    ['GET', { ...crossSite, 'sec-fetch-dest': 'document' }, 200],
    ['GET', { ...crossSite, 'sec-fetch-dest': 'iframe' }, 401],
    ['GET', { ...crossSite, 'sec-fetch-dest': 'script' }, 401],
    ['POST', { ...crossSite, 'sec-fetch-dest': 'document' }, 401],
    ['POST', { origin: 'https://evil.example' }, 401],
    ['POST', { origin: 'null' }, 401],
  ]) {
    t.is((await browser.api(method, `${wiki}/`, undefined, headers)).status, status, JSON.stringify([method, headers]));
  }
});

test('a public path carries the identity of an admitted person only', async (t) => {
  const { newBrowser, edge, wiki } = await startGate(t, {
    cloudflare: true,
    apps: { wiki: { allow: { users: ['alice@example.com'] } } },
  });
  const who = async (headers) =>
    (await newBrowser().get(`${wiki}/public/logo.png`, headers)).json.headers['remote-user'];
  t.is(await who({}), undefined);
  t.is(await who(await edge.headersFor('alice@example.com')), 'alice@example.com');
  t.is(await who(await edge.headersFor('carol@example.com')), undefined);
});

test('a warm request makes no query and signs nothing', async (t) => {
  const { signedIn, newBrowser, edge, tokenFor, db, wiki } = await startGate(t, { cloudflare: true });
  const { user, browser } = await signedIn('bob@example.com');
  const visitors = [
    browser,
    newBrowser(await edge.headersFor('alice@example.com')),
    newBrowser(bearer(await tokenFor(user, 'wiki'))),
  ];
  const jwts = () =>
    Promise.all(
      visitors.map(async (visitor) => (await visitor.open(`${wiki}/`)).json.headers['x-gatehouse-assertion']),
    );
  const cold = await jwts();

  const queries = [];
  db.on('query', ({ sql }) => /sessions|users|tokens|assertions/.test(sql) && queries.push(sql));
  t.deepEqual(await jwts(), cold);
  t.deepEqual(queries, []);
});
