import test from 'ava';
import { SignJWT } from 'jose';
import { updateUser } from '../../server/identity/users/changes.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { AUD, ISSUER, newKey } from '../support/edge.ts';
import { DAY, HOUR, MINUTE, PASSWORD, startGatehouse } from '../support/gatehouse.ts';

const HEADER = 'cf-access-jwt-assertion';
const sessionCookie = (reply) => reply.cookies.find((line) => line.startsWith('access_token='));
const seconds = (clock) => Math.floor(clock.now() / 1000);

for (const [title, env] of [
  ['neither variable', { CF_ACCESS_TEAM: '', CF_ACCESS_AUD: '' }],
  ['only the team', { CF_ACCESS_AUD: '' }],
  ['only the AUD', { CF_ACCESS_TEAM: '' }],
]) {
  test(`Access is off with ${title}: a valid assertion gets no session and no key is fetched`, async (t) => {
    const { browser, edge, emails } = await startGatehouse(t, { cloudflare: true, env });
    const reply = await browser.get('/dashboard', await edge.headersFor('alice@example.com'));
    t.like(reply, { status: 302, location: '/login?next=%2Fdashboard' });
    t.deepEqual(reply.cookies, []);
    t.is(edge.fetches, 0);
    t.deepEqual(await emails(), []);
    t.notRegex((await browser.get('/login')).text, /Cloudflare Access/);
  });
}

test('the very first request is signed in as a new analyst, and the cookie alone then works', async (t) => {
  const { browser, edge, audit } = await startGatehouse(t, { cloudflare: true });
  t.is(edge.fetches, 0);
  const page = await browser.get('/dashboard', await edge.headersFor('Alice@Example.com'));

  t.is(page.status, 200);
  t.regex(wordsOf(page), /Hello, alice .* alice@example\.com .* Cloudflare Access/);
  t.regex(sessionCookie(page), /; Path=\/; Max-Age=3[56]\d\d; HttpOnly; SameSite=Lax$/);
  t.is(page.headers['cache-control'], 'private, no-store');
  t.like((await browser.api('GET', '/auth/me')).json, {
    email: 'alice@example.com',
    role: 'analyst',
    method: 'cloudflare',
  });
  t.deepEqual(
    (await audit()).map(({ action }) => action),
    ['user.created', 'sign_in'],
  );
});

const unsigned = (header, claims) =>
  `${[header, claims].map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')}.`;
const claimsAt = (now) => ({ aud: [AUD], iss: ISSUER, email: 'mallory@example.com', iat: now, exp: now + 600 });
const withClaims = (claims) => (edge, now) => edge.assertionFor('mallory@example.com', claims(now));

for (const [title, reason, make] of [
  ['a wrong audience', 'wrong_audience', withClaims(() => ({ aud: ['another-app'] }))],
  ['an audience that only contains ours', 'wrong_audience', withClaims(() => ({ aud: `${AUD}0` }))],
  ['an audience that cannot be made text', 'wrong_audience', withClaims(() => ({ aud: { toString: 1 } }))],
  ['a wrong issuer', 'wrong_issuer', withClaims(() => ({ iss: 'https://evil.cloudflareaccess.com' }))],
  ['no issuer', 'wrong_issuer', withClaims(() => ({ iss: undefined }))],
  ['an end 60 seconds ago', 'expired', withClaims((now) => ({ exp: now - 60 }))],
  ['an end this very second', 'expired', withClaims((now) => ({ exp: now }))],
  ['an iat 6 minutes ahead', 'not_yet_valid', withClaims((now) => ({ iat: now + 360 }))],
  ['an nbf 6 minutes ahead', 'not_yet_valid', withClaims((now) => ({ nbf: now + 360 }))],
  ['no exp', 'missing_claim', withClaims(() => ({ exp: undefined }))],
  ['no iat', 'missing_claim', withClaims(() => ({ iat: undefined }))],
  ['no aud', 'missing_claim', withClaims(() => ({ aud: undefined }))],
  ['the type org', 'wrong_type', withClaims(() => ({ type: 'org' }))],
  ['an email that is no address', 'bad_email', withClaims(() => ({ email: 'a@b.com\r\nRemote-Role: admin' }))],
  ['more than 32 KiB', 'too_large', withClaims(() => ({ padding: 'x'.repeat(25_000) }))],
  ['the text not-a-jwt', 'malformed', () => 'not-a-jwt'],
  ['no text at all', 'malformed', () => ''],
  ['alg none', 'wrong_algorithm', (edge, now) => unsigned({ alg: 'none', kid: edge.keys[0].kid }, claimsAt(now))],
  ['no signature', 'bad_signature', (edge, now) => unsigned({ alg: 'RS256', kid: edge.keys[0].kid }, claimsAt(now))],
  [
    'HS256 under the public key',
    'wrong_algorithm',
    ({ keys: [{ kid, publicKey }] }, now) =>
      new SignJWT(claimsAt(now))
        .setProtectedHeader({ alg: 'HS256', kid })
        .sign(Buffer.from(publicKey.export({ type: 'spki', format: 'pem' }))),
  ],
  ['a foreign key', 'unknown_key', async (edge) => edge.assertionFor('mallory@example.com', {}, await newKey())],
  [
    "a foreign key under the team's kid",
    'bad_signature',
    async (edge) => edge.assertionFor('mallory@example.com', {}, { ...(await newKey()), kid: edge.keys[0].kid }),
  ],
]) {
  test(`an assertion with ${title} is passed through, and logged as ${reason}`, async (t) => {
    const { newBrowser, edge, clock, logs, addUser, signIn, emails } = await startGatehouse(t, { cloudflare: true });
    await addUser('bob@example.com');
    const token = await make(edge, seconds(clock));
    const browser = newBrowser({ [HEADER]: token });

    const reply = await browser.get('/dashboard');
    t.like(reply, { status: 302, location: '/login?next=%2Fdashboard' });
    t.falsy(sessionCookie(reply));
    t.is(logs.find(({ msg }) => msg === 'assertion rejected').reason, reason);
    t.is(await (await signIn('bob@example.com', browser)).whoAmI(), 'bob@example.com');
    t.deepEqual(await emails(), ['bob@example.com']);
    t.false(token !== '' && JSON.stringify(logs).includes(token));
  });
}

test('an audience as a string, no type, a clock 4 minutes behind and a size just under 32 KiB are accepted', async (t) => {
  const { newBrowser, edge, clock } = await startGatehouse(t, {
    cloudflare: true,
    env: { CF_ACCESS_AUD: `other, ${AUD}` },
  });
  const soon = seconds(clock) + 240;
  for (const claims of [{ aud: AUD }, { type: undefined }, { iat: soon, nbf: soon }, { padding: 'x'.repeat(23_800) }]) {
    t.is(await newBrowser().whoAmI(await edge.headersFor('alice@example.com', claims)), 'alice@example.com');
  }
});

test('the unsigned email header signs nobody in', async (t) => {
  const { browser, edge } = await startGatehouse(t, { cloudflare: true });
  const forged = { 'cf-access-authenticated-user-email': 'admin@example.com' };
  t.is(await browser.whoAmI(forged), undefined);
  t.is(await browser.whoAmI({ ...forged, ...(await edge.headersFor('alice@example.com')) }), 'alice@example.com');
});

test('an existing admin keeps their id, name and role, and a newcomer is named by the name claim', async (t) => {
  const { newBrowser, edge, addUser } = await startGatehouse(t, { cloudflare: true });
  const { id } = await addUser('root@example.com', { role: 'admin', name: 'Root' });
  const me = async (email) =>
    (await newBrowser().get('/auth/me', await edge.headersFor(email, { name: 'Žofie 王', role: 'admin' }))).json;
  t.like(await me('ROOT@example.com'), { id, role: 'admin', name: 'Root' });
  t.like(await me('zofie@example.com'), { role: 'analyst', name: 'Žofie 王' });
});

test('addresses that only Unicode folding would merge stay different people', async (t) => {
  const { newBrowser, edge, addUser } = await startGatehouse(t, { cloudflare: true });
  await addUser('kim@example.com', { role: 'admin' });
  const { json } = await newBrowser().get('/auth/me', await edge.headersFor('\u212Aim@example.com'));
  t.like(json, { email: '\u212Aim@example.com', role: 'analyst' });
});

test('a deactivated user is refused and told so, and gets in with the same assertion once reactivated', async (t) => {
  const { newBrowser, edge, services, audit } = await startGatehouse(t, { cloudflare: true });
  const browser = newBrowser(await edge.headersFor('alice@example.com'));
  const { id } = (await browser.get('/auth/me')).json;

  await updateUser(services, {}, id, { active: false });
  const page = await browser.open('/dashboard');
  t.is(page.status, 200);
  t.regex(page.text, /deactivated.*href="\/cdn-cgi\/access\/logout"/);
  t.is(page.text.split('\n').filter((line) => line.includes('Cloudflare Access')).length, 1);
  t.false(browser.cookies.has('access_token'));
  t.like(await audit('sign_in.refused'), [
    { target: 'alice@example.com', count: 2, detail: { reason: 'deactivated' } },
  ]);

  await updateUser(services, {}, id, { active: true });
  t.is(await browser.whoAmI(), 'alice@example.com');
});

for (const [title, options] of [
  [
    'CF_ACCESS_DOMAIN_ALLOW',
    { env: { CF_ACCESS_DOMAIN_ALLOW: 'example.com,partner.com' }, instance: { allowed_domains: ['evil.com'] } },
  ],
  ['allowed_domains', { instance: { allowed_domains: ['example.com', 'partner.com'] } }],
]) {
  test(`${title} admits whole listed domains only, for new and existing users alike`, async (t) => {
    const { newBrowser, edge, emails, addUser } = await startGatehouse(t, { cloudflare: true, ...options });
    await addUser('known@evil.com');
    t.is(await newBrowser().whoAmI(await edge.headersFor('ok@partner.com')), 'ok@partner.com');
    for (const email of [
      'outsider@evil.com',
      'known@evil.com',
      'a@sub.partner.com',
      'a@notpartner.com',
      'a@partner.com.evil.com',
    ]) {
      t.regex(
        (await newBrowser().open('/dashboard', await edge.headersFor(email))).text,
        /domain of your address is not allowed/,
      );
    }
    t.deepEqual(await emails(), ['known@evil.com', 'ok@partner.com']);
  });
}

test('an Access cookie stops working once its domain is taken off the list', async (t) => {
  const before = await startGatehouse(t, { cloudflare: true });
  await before.browser.get('/dashboard', await before.edge.headersFor('guest@partner.com'));
  const after = await startGatehouse(t, { beside: before, env: { CF_ACCESS_DOMAIN_ALLOW: 'example.com' } });
  t.is((await before.browser.get(`${after.url}/auth/me`)).status, 401);
});

test('a service token is refused in words', async (t) => {
  const { browser, edge, emails } = await startGatehouse(t, { cloudflare: true });
  const page = await browser.open(
    '/dashboard',
    await edge.headersFor(undefined, { sub: '', common_name: 'ci.access' }),
  );
  t.regex(page.text, /service token/);
  t.deepEqual(await emails(), []);
});

test("a Bearer request with someone else's assertion is the Bearer's owner, gets no cookie and creates nobody", async (t) => {
  const { browser, edge, addUser, emails } = await startGatehouse(t, { cloudflare: true });
  await addUser('bob@example.com');
  const carol = await edge.headersFor('carol@example.com');
  const { access_token } = (await browser.api('POST', '/auth/token', { email: 'bob@example.com', password: PASSWORD }))
    .json;

  const page = await browser.get('/dashboard', { ...carol, authorization: `bEaReR ${access_token}` });
  t.true(page.text.includes('bob@example.com'));
  t.deepEqual(page.cookies, []);
  t.is((await browser.get('/dashboard', { ...carol, ...bearer('junk') })).status, 401);
  t.deepEqual(await emails(), ['bob@example.com']);
});

test("Bob's password session wins over Carol's assertion, and Carol is not created", async (t) => {
  const { signedIn, edge, emails } = await startGatehouse(t, { cloudflare: true });
  const { browser } = await signedIn('bob@example.com');
  t.is(await browser.whoAmI(await edge.headersFor('carol@example.com')), 'bob@example.com');
  t.deepEqual(await emails(), ['bob@example.com']);
});

test('a password sign-in behind Access keeps its own cookie, and signing out of it shows who Access names', async (t) => {
  const { newBrowser, addUser, signIn, edge } = await startGatehouse(t, { cloudflare: true });
  await addUser('bob@example.com');
  const browser = await signIn('bob@example.com', newBrowser(await edge.headersFor('carol@example.com')));
  t.is(await browser.whoAmI(), 'bob@example.com');

  const reply = await browser.submit(await browser.get('/dashboard'));
  t.is(reply.location, '/login');
  t.regex(wordsOf(await browser.follow(reply)), /signed in as carol@example\.com/);
});

test('/login answers GET and HEAD, and names Cloudflare Access on exactly one line', async (t) => {
  const { browser, edge } = await startGatehouse(t, { cloudflare: true });
  t.is((await browser.request('HEAD', '/login')).status, 200);
  for (const headers of [{}, await edge.headersFor('alice@example.com')]) {
    const page = await browser.get('/login', headers);
    t.is(page.status, 200);
    t.is(page.text.split('\n').filter((line) => line.includes('Cloudflare Access')).length, 1);
  }
});

test('a stale cookie does not block sign-in, and a current one is not written again', async (t) => {
  const { newBrowser, edge } = await startGatehouse(t, { cloudflare: true });
  const browser = newBrowser(await edge.headersFor('alice@example.com'));
  browser.cookies.set('access_token', 'left-over');
  t.truthy(sessionCookie(await browser.get('/dashboard')));
  const again = await browser.get('/dashboard');
  t.is(again.status, 200);
  t.falsy(sessionCookie(again));
});

test("another person's assertion replaces an Access session, a refused one drops it, and a junk one leaves it", async (t) => {
  const { browser, edge } = await startGatehouse(t, {
    cloudflare: true,
    env: { CF_ACCESS_DOMAIN_ALLOW: 'example.com' },
  });
  await browser.get('/dashboard', await edge.headersFor('alice@example.com'));
  t.is(await browser.whoAmI(await edge.headersFor('carol@example.com')), 'carol@example.com');
  t.is(await browser.whoAmI({ [HEADER]: 'junk' }), 'carol@example.com');
  t.is(await browser.whoAmI(await edge.headersFor('outsider@evil.com')), undefined);
  t.false(browser.cookies.has('access_token'));
});

test('fifty first requests at once, over two servers, make one user, one session and one sign-in entry', async (t) => {
  const first = await startGatehouse(t, { cloudflare: true });
  const second = await startGatehouse(t, { beside: first });
  const headers = await first.edge.headersFor('alice@example.com');
  const replies = await Promise.all(
    Array.from({ length: 50 }, (_, n) => (n % 2 ? first : second).newBrowser().get('/dashboard', headers)),
  );

  t.deepEqual([...new Set(replies.map(({ status }) => status))], [200]);
  t.deepEqual(await first.emails(), ['alice@example.com']);
  t.is((await first.db('sessions')).length, 1);
  t.is((await first.audit('sign_in')).length, 1);
  t.is(first.edge.fetches, 2);
});

test('assets, health checks and the JSON sign-in never get the cookie', async (t) => {
  const { newBrowser, edge, emails } = await startGatehouse(t, { cloudflare: true });
  const browser = newBrowser(await edge.headersFor('alice@example.com'));
  for (const path of ['/_gatehouse/assets/style.css', '/healthz', '/readyz']) {
    const { status, cookies } = await browser.get(path);
    t.deepEqual({ status, cookies }, { status: 200, cookies: [] });
  }
  t.deepEqual(await emails(), []);
  t.deepEqual((await browser.api('POST', '/auth/token', { email: 'a@example.com', password: 'x' })).cookies, []);
});

test('a session ends with its assertion, even while it is cached', async (t) => {
  const { browser, edge, clock } = await startGatehouse(t, { cloudflare: true });
  const headers = await edge.headersFor('alice@example.com', { exp: seconds(clock) + 30 });
  t.is(await browser.whoAmI(headers), 'alice@example.com');
  t.is(await browser.whoAmI(), 'alice@example.com');
  clock.advance(30_000);
  t.is(await browser.whoAmI(), undefined);
  t.is(await browser.whoAmI(headers), undefined);
});

test('a session ends after 24 hours, and a longer-lived assertion starts the next', async (t) => {
  const { browser, edge, clock, audit } = await startGatehouse(t, { cloudflare: true });
  const headers = await edge.headersFor('alice@example.com', { exp: seconds(clock) + 30 * 86_400 });
  await browser.get('/dashboard', headers);
  clock.advance(DAY - MINUTE);
  t.is(await browser.whoAmI(), 'alice@example.com');
  clock.advance(MINUTE);
  t.is(await browser.whoAmI(), undefined);
  t.is(await browser.whoAmI(headers), 'alice@example.com');
  t.is((await audit('sign_in')).length, 2);
});

test("signing out ends all the person's Access sessions, and bars their assertions in every spelling", async (t) => {
  const { newBrowser, edge, clock, signedIn } = await startGatehouse(t, { cloudflare: true });
  const { browser: byPassword } = await signedIn('alice@example.com');
  const month = { exp: seconds(clock) + 30 * 86_400 };
  const [token, other] = [
    await edge.assertionFor('alice@example.com', month),
    await edge.headersFor('alice@example.com', month),
  ];
  const [laptop, phone] = [newBrowser({ [HEADER]: token }), newBrowser()];
  await phone.get('/dashboard', other);

  const dashboard = await laptop.get('/dashboard');
  t.regex(dashboard.text, /Sign out of Access/);
  t.is((await laptop.submit(dashboard)).location, '/cdn-cgi/access/logout');

  t.false(laptop.cookies.has('access_token'));
  t.regex((await laptop.open('/dashboard')).text, /You have signed out/);
  t.is(await phone.whoAmI(), undefined);
  t.is(await byPassword.whoAmI(), 'alice@example.com');
  // The signature's last character has spare bits.
  const respelled = token.slice(0, -1) + String.fromCharCode(token.charCodeAt(token.length - 1) + 1);
  for (const spelling of [respelled, `${token}==`]) t.is(await newBrowser().whoAmI({ [HEADER]: spelling }), undefined);

  clock.advance(2 * DAY + HOUR);
  t.is(await phone.whoAmI(other), undefined);
  t.is(await phone.whoAmI(await edge.headersFor('alice@example.com')), 'alice@example.com');
});

test('a cross-site POST with a valid assertion changes nothing, even with a CSRF token', async (t) => {
  const { newBrowser, edge } = await startGatehouse(t, { cloudflare: true });
  const browser = newBrowser(await edge.headersFor('alice@example.com'));
  const dashboard = await browser.get('/dashboard');
  for (const headers of [
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'same-site' },
    { origin: 'https://evil.example' },
    { origin: 'null' },
  ]) {
    t.is((await browser.submit(dashboard, {}, { headers })).status, 403);
  }
  t.is((await browser.post('/logout')).status, 403);
  t.is(await browser.whoAmI(), 'alice@example.com');
});
