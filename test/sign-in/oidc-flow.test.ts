import test from 'ava';
import { discover } from '../../server/sign-in/oidc/discovery.ts';
import { wordsOf } from '../support/browser.ts';
import { HOUR, MINUTE, SECOND } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { newSigningKey, startWithProvider } from '../support/provider.ts';

const ALICE = { email: 'alice@example.com', email_verified: true, hd: 'example.com' };
const DISCOVERY = '/.well-known/openid-configuration';
const failureIn = (logs) => logs.findLast(({ msg }) => msg === 'an OpenID sign-in failed');

function withParam(url, name, value) {
  const changed = new URL(url);
  if (value === undefined) changed.searchParams.delete(name);
  else changed.searchParams.set(name, value);
  return changed.href;
}

async function expectNobody(t, { emails, db }, page, sentence) {
  t.is(new URL(page.url).pathname, '/login');
  t.regex(wordsOf(page), sentence);
  t.deepEqual(await emails(), []);
  t.deepEqual(await db('sessions'), []);
}

test('each request to the provider has its own state, nonce and PKCE challenge, and ignores Host', async (t) => {
  const { browser, url } = await startWithProvider(t);
  const ask = async () => {
    const { location } = await browser.get('/auth/oidc/login', { host: 'evil.test', 'x-forwarded-host': 'evil.test' });
    return Object.fromEntries(new URL(location).searchParams);
  };
  const [first, second] = [await ask(), await ask()];
  t.like(first, {
    response_type: 'code',
    code_challenge_method: 'S256',
    scope: 'openid email profile',
    redirect_uri: `${url}/auth/oidc/callback`,
  });
  for (const name of ['state', 'nonce', 'code_challenge']) {
    t.regex(first[name], /^[\w-]{43}$/);
    t.not(first[name], second[name]);
  }
});

test('a wrong or missing state gets nobody in, and the code is not even tried', async (t) => {
  const world = await startWithProvider(t);
  const callback = await world.callbackFor(ALICE);
  for (const state of ['x'.repeat(43), '', undefined]) {
    await expectNobody(t, world, await world.browser.open(withParam(callback, 'state', state)), /has expired/);
  }
  t.is((await world.browser.get(`${callback}&state=again`)).status, 400);
  t.false(world.provider.requests.includes('/token'));
});

test("a callback does not work in another browser, nor its code under that browser's own state", async (t) => {
  const world = await startWithProvider(t);
  const callback = await world.callbackFor(ALICE);
  const other = world.newBrowser();
  const state = new URL((await other.get('/auth/oidc/login')).location).searchParams.get('state');
  await expectNobody(t, world, await other.open(callback), /another browser/);
  await expectNobody(t, world, await other.open(withParam(callback, 'state', state)), /did not work/);
  t.regex(failureIn(world.logs).detail, /invalid_grant/);
});

test("one provider's callback is not accepted at the other's", async (t) => {
  const world = await startWithProvider(t, { methods: ['oidc', 'google'] });
  const callback = (await world.callbackFor(ALICE)).replace('/auth/oidc/', '/auth/google/');
  await expectNobody(t, world, await world.browser.open(callback), /has expired/);
});

test('a replayed callback starts no second session', async (t) => {
  const { browser, callbackFor, audit, provider } = await startWithProvider(t);
  const callback = await callbackFor(ALICE);
  const replies = await Promise.all([browser.get(callback), browser.get(callback)]);
  t.deepEqual(replies.map(({ location }) => location).sort(), ['/dashboard', '/login']);

  browser.cookies.delete('access_token');
  t.regex(wordsOf(await browser.open(callback)), /has expired/);
  t.is(await browser.whoAmI(), undefined);
  t.is((await audit('sign_in')).length, 1);
  t.is(provider.requests.filter((path) => path === '/token').length, 1);
});

for (const [title, tamper, detail] of [
  ['a wrong nonce', () => ({ claims: { nonce: 'another' } }), /"nonce"/],
  ['no nonce', () => ({ claims: { nonce: undefined } }), /"nonce"/],
  ['another audience', () => ({ claims: { aud: 'another-client' } }), /"aud"/],
  ['another issuer', () => ({ claims: { iss: 'https://evil.test' } }), /"iss"/],
  ['an end in the past', () => ({ claims: { exp: 1000 } }), /"exp"/],
  ['an empty subject', () => ({ claims: { sub: '' } }), /subject/],
  ['a NUL in its subject', () => ({ claims: { sub: 'a\0b' } }), /subject/],
  ["a stranger's signature", () => ({ key: newSigningKey() }), /signature/],
]) {
  test(`an ID token with ${title} gets nobody in, and the log says why without quoting it`, async (t) => {
    const world = await startWithProvider(t, { methods: ['google'] });
    world.provider.idToken = tamper();
    const callback = await world.callbackFor(ALICE);
    await expectNobody(t, world, await world.browser.open(callback), /did not work/);
    t.regex(failureIn(world.logs).detail, detail);
    const log = JSON.stringify(world.logs);
    t.notRegex(log, /eyJ|awkward/);
    for (const name of ['code', 'state']) t.false(log.includes(new URL(callback).searchParams.get(name)));
  });
}

test('Google alone may leave the scheme out of its issuer: it is the same person, under the same checks', async (t) => {
  const google = await startWithProvider(t, { methods: ['google'] });
  await google.arrive(ALICE);
  const iss = new URL(google.provider.issuer).host;
  google.provider.idToken = { claims: { iss } };
  t.is((await google.arrive(ALICE)).who, 'alice@example.com');
  t.deepEqual(await google.db('provider_accounts').pluck('issuer'), [google.provider.issuer]);
  for (const idToken of [{ claims: { iss, nonce: 'another' } }, { claims: { iss }, key: newSigningKey() }]) {
    google.provider.idToken = idToken;
    t.is((await google.arrive(ALICE)).who, undefined);
  }

  const other = await startWithProvider(t);
  other.provider.idToken = { claims: { iss: new URL(other.provider.issuer).host } };
  t.is((await other.arrive(ALICE)).who, undefined);
});

test("an ID token is judged by the server's clock", async (t) => {
  const world = await startWithProvider(t);
  world.clock.advance(2 * HOUR);
  await expectNobody(t, world, (await world.arrive(ALICE)).page, /did not work/);
  t.regex(failureIn(world.logs).detail, /"exp"/);
});

test('two tabs both work, each with its own next, and abandoned attempts add nothing to the cookies', async (t) => {
  const { browser, callbackFor } = await startWithProvider(t);
  const first = await callbackFor(ALICE, { query: '?next=/tokens' });
  const cookies = [...browser.cookies];
  const second = await callbackFor(ALICE, { query: '?next=/account' });
  for (let tab = 0; tab < 10; tab++) await browser.get('/auth/oidc/login');
  t.deepEqual([...browser.cookies], cookies);

  t.is((await browser.get(second)).location, '/account');
  t.is((await browser.get(first)).location, '/tokens');
  t.is(await browser.whoAmI(), 'alice@example.com');
});

test('next cannot lead to another site, and the callback cannot change it', async (t) => {
  const { browser, callbackFor } = await startWithProvider(t);
  t.is((await browser.get(await callbackFor(ALICE, { query: '?next=//evil.test' }))).location, '/dashboard');
  t.is((await browser.get(`${await callbackFor(ALICE)}&next=/tokens`)).location, '/dashboard');
});

test('an attempt lasts 10 minutes', async (t) => {
  const world = await startWithProvider(t);
  const late = await world.callbackFor(ALICE);
  world.clock.advance(30 * SECOND);
  const inTime = await world.callbackFor(ALICE);
  world.clock.advance(10 * MINUTE - 30 * SECOND);
  await expectNobody(t, world, await world.browser.open(late), /has expired/);
  t.is((await world.browser.get(inTime)).location, '/dashboard');
});

test('cancelling ends on the login page, which keeps next', async (t) => {
  const world = await startWithProvider(t);
  const { browser, answer, url } = world;
  const page = await browser.open(await answer(browser, await browser.open('/auth/oidc/login?next=/tokens')));
  await expectNobody(t, world, page, /Signing in with Acme ID was cancelled\./);
  t.is(page.url, `${url}/login?next=%2Ftokens`);
});

test("a provider's own error text is never shown", async (t) => {
  const world = await startWithProvider(t);
  const callback = withParam(await world.callbackFor(ALICE), 'code', undefined);
  const page = await world.browser.open(`${callback}&error=invalid_scope&error_description=Call+555`);
  await expectNobody(t, world, page, /did not work/);
  t.notRegex(page.text, /Call.555|invalid_scope/);
  t.regex(failureIn(world.logs).detail, /invalid_scope/);
});

for (const [title, outage, sentence] of [
  ['hangs up', (req) => req.destroy(), /cannot reach Acme ID/],
  ['answers 503', (_req, res) => res.writeHead(503).end(), /cannot reach Acme ID/],
  ['answers with a web page', (_req, res) => res.end('<html>'), /did not work/],
  ['answers nothing', (_req, res) => res.writeHead(204).end(), /did not work/],
  ['redirects', (_req, res) => res.writeHead(302, { location: '/elsewhere' }).end(), /did not work/],
]) {
  test(`a provider that ${title} ends on the login page, stops no other method, and is tried again`, async (t) => {
    const world = await startWithProvider(t);
    const { browser, provider } = world;
    provider.outage = outage;
    await expectNobody(t, world, await browser.open('/auth/oidc/login'), sentence);

    provider.outage = undefined;
    const callback = await world.callbackFor(ALICE);
    provider.outage = outage;
    await expectNobody(t, world, await browser.open(callback), sentence);
    t.is(await (await world.signedIn('bob@example.com')).browser.whoAmI(), 'bob@example.com');
    t.false(provider.requests.includes('/elsewhere'));
  });
}

test('a provider that never answers is given up on, and everyone waiting shares one call', async (t) => {
  const { newBrowser, provider, logs, browser } = await startWithProvider(t);
  provider.outage = () => {};
  const pages = Promise.all(Array.from({ length: 5 }, () => newBrowser().open('/auth/oidc/login')));
  await eventually(() => provider.requests.length > 0);
  t.is((await browser.get('/login')).status, 200);
  for (const page of await pages) t.regex(wordsOf(page), /cannot reach Acme ID/);
  t.deepEqual(provider.requests, [DISCOVERY]);
  t.regex(failureIn(logs).detail, /no answer in 5 seconds/);
});

test('discovery is kept for 10 minutes', async (t) => {
  const { browser, provider, clock } = await startWithProvider(t);
  for (const [wait, calls] of [
    [0, 1],
    [9 * MINUTE, 1],
    [MINUTE, 2],
  ]) {
    clock.advance(wait);
    await browser.get('/auth/oidc/login');
    t.is(provider.requests.length, calls);
  }
});

test('discovery refuses another issuer and unusable endpoints, and says which', async (t) => {
  const { services, provider } = await startWithProvider(t);
  const { outbound, settings } = services;
  t.like(await discover(outbound, settings.oidc), { ok: true, metadata: { issuer: provider.issuer } });
  t.like(await discover(outbound, { ...settings.oidc, issuer: provider.issuer + DISCOVERY }), { ok: false });
  for (const [metadata, detail] of [
    [{ issuer: 'https://other.test' }, /calls itself https:\/\/other\.test/],
    [{ token_endpoint: 'http://plain.test/token' }, /token_endpoint/],
    [{ userinfo_endpoint: 'http://plain.test/me' }, /userinfo_endpoint/],
    [{ authorization_endpoint: 'javascript:alert(1)' }, /authorization_endpoint/],
    [{ jwks_uri: undefined }, /jwks_uri/],
  ]) {
    provider.metadata = metadata;
    t.regex((await discover(outbound, settings.oidc)).detail, detail);
  }
});

test('a provider that takes the client secret only as Basic works', async (t) => {
  const { arrive } = await startWithProvider(t, { options: { clientAuthMethods: ['client_secret_basic'] } });
  t.is((await arrive(ALICE)).who, 'alice@example.com');
});

test('a provider that takes the client secret only in the form works', async (t) => {
  const options = {
    clientAuthMethods: ['client_secret_post'],
    clientDefaults: { token_endpoint_auth_method: 'client_secret_post' },
  };
  t.is((await (await startWithProvider(t, { options })).arrive(ALICE)).who, 'alice@example.com');
});

for (const [clientAuth, metadata] of [
  ['basic', {}],
  ['post', { token_endpoint_auth_methods_supported: undefined }],
]) {
  test(`a client registered for ${clientAuth} alone works, and is refused only once`, async (t) => {
    const { arrive, provider } = await startWithProvider(t);
    Object.assign(provider, { clientAuth, metadata });
    for (const calls of [2, 3]) {
      t.is((await arrive(ALICE)).who, 'alice@example.com');
      t.is(provider.requests.filter((path) => path === '/token').length, calls);
    }
    provider.clientAuth = clientAuth === 'basic' ? 'post' : 'basic';
    t.is((await arrive(ALICE)).who, 'alice@example.com');
  });
}

test('a wrong client secret is named in the log', async (t) => {
  const world = await startWithProvider(t, { env: { OIDC_CLIENT_SECRET: 'mistyped' } });
  await expectNobody(t, world, (await world.arrive(ALICE)).page, /did not work/);
  t.regex(failureIn(world.logs).detail, /invalid_client/);
});
