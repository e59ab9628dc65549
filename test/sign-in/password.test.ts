import test from 'ava';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { MINUTE, PASSWORD, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { startTeam } from '../support/team.ts';

const BOB = 'bob@example.com';
const WRONG = 'not the password at all';

/** A server that knows Bob. `guess` asks /auth/token from an address, as the trusted proxy on loopback reports it. */
async function startWithBob(t, options = {}) {
  const gatehouse = await startGatehouse(t, options);
  gatehouse.clock.freeze();
  const bob = await gatehouse.addUser(BOB);
  const guess = (from, password, email = BOB, server = gatehouse) =>
    server.newBrowser({ 'x-forwarded-for': from }).api('POST', '/auth/token', { email, password });
  /** Sends the guesses at once, and counts the replies by status. */
  async function tally(length, nthGuess) {
    const counts = {};
    for (const { status } of await Promise.all(Array.from({ length }, (_, n) => nthGuess(n))))
      counts[status] = (counts[status] ?? 0) + 1;
    return counts;
  }
  return { ...gatehouse, bob, guess, tally };
}

test('/auth/token gives a session to plain curl, with no cookie', async (t) => {
  const { browser, bob, guess, audit, db, logs } = await startWithBob(t);
  const reply = await guess('203.0.113.9', PASSWORD, ' Bob@Example.COM ');
  const { access_token, ...rest } = reply.json;
  t.deepEqual(rest, { token_type: 'bearer', user_id: bob.id, email: BOB, role: 'analyst' });
  t.deepEqual(reply.cookies, []);
  t.like((await browser.get('/auth/me', bearer(access_token))).json, { id: bob.id, method: 'password' });
  t.like(await audit('sign_in'), [{ target: BOB, method: 'password', address: '203.0.113.9' }]);
  t.regex((await db('users').first()).password_hash, /^\$argon2id\$v=19\$m=19456,t=2,p=1\$/);
  for (const secret of [PASSWORD, access_token]) t.false(JSON.stringify(logs).includes(secret));
});

test('/auth/token takes only a JSON object of texts, and never quotes it back', async (t) => {
  const { browser } = await startWithBob(t);
  const headers = { 'content-type': 'application/json' };
  for (const reply of [
    await browser.post('/auth/token', { email: BOB, password: PASSWORD }),
    await browser.api('POST', '/auth/token', { email: BOB }),
    await browser.api('POST', '/auth/token', { email: [BOB], password: PASSWORD }),
    await browser.api('POST', '/auth/token', [BOB, PASSWORD]),
    await browser.request('POST', '/auth/token', { headers, body: `{"password": ${PASSWORD}}` }),
  ]) {
    t.like(reply, { status: 400, json: { code: 'invalid_input' } });
    t.regex(reply.headers['content-type'], /^application\/problem\+json/);
    t.notRegex(reply.text, /plum/);
  }
});

test('a wrong password gets the same reply, after the same work, whether or not the account exists', async (t) => {
  const { browser, guess, addUser, services, audit } = await startWithBob(t);
  await addUser('access-only@example.com', { password: false });
  await updateUser(services, {}, (await addUser('gone@example.com')).id, { active: false });
  const { verify } = services.hasher;
  let hashed = 0;
  services.hasher.verify = (...args) => verify(...args).finally(() => hashed++);

  const form = await browser.get('/login/password');
  const seen = [];
  for (const email of [BOB, 'nobody@example.com', 'access-only@example.com', 'gone@example.com', 'no address']) {
    const [api, page] = [
      await guess('192.0.2.1', WRONG, email),
      await browser.submit(form, { email, password: WRONG }),
    ];
    t.true(page.text.includes(`value="${email}"`));
    t.false(page.text.includes(WRONG));
    seen.push([api.status, page.status, api.text, wordsOf(page), Object.keys(page.headers)]);
  }
  t.like(seen[0], [401, 401]);
  for (const other of seen) t.deepEqual(other, seen[0]);
  t.is(hashed, 2 * seen.length);
  t.notRegex(JSON.stringify(await audit()), /nobody@|no address/, 'people type passwords in the wrong field');
});

test('no password opens an account that has none, and the right one does not open a deactivated one', async (t) => {
  const { browser, bob, guess, addUser, services, db } = await startWithBob(t);
  await addUser('access-only@example.com', { password: false });
  t.is((await guess('192.0.2.1', '', 'access-only@example.com')).status, 401);

  await updateUser(services, {}, bob.id, { active: false });
  t.like(await guess('192.0.2.1', PASSWORD), { status: 401, json: { code: 'deactivated' } });
  const reply = browser.submit(await browser.get('/login/password'), { email: BOB, password: PASSWORD });
  t.regex(wordsOf(await browser.follow(reply)), /deactivated/);
  t.deepEqual(await db('sessions'), []);
});

test('a deactivation that lands while the password is being checked wins, even if it is undone', async (t) => {
  const { bob, guess, services, db } = await startWithBob(t);
  const { verify } = services.hasher;
  services.hasher.verify = async (...args) => {
    for (const active of [false, true]) await updateUser(services, {}, bob.id, { active });
    return verify(...args);
  };
  t.like(await guess('192.0.2.1', PASSWORD), { status: 401, json: { code: 'credentials_changed' } });
  t.deepEqual(await db('sessions'), []);
});

test('a common or repetitive password is refused, and says which', async (t) => {
  const { api, emails } = await startTeam(t);
  for (const [password, why] of [
    ['aaaaaaaaaaaaaaaa', /repetitive/],
    ['passwordpassword', /repetitive/],
    ['1234567890123456', /repetitive/],
    ['ZYXWVUTSRQPONMLK', /repetitive/],
    ['qwertyuiopasdfgh', /repetitive/],
    ['Password12345678', /common/],
    ['qazwsxedcrfvtgb', /common/],
  ]) {
    t.regex((await api('POST', '/api/users', { email: BOB, password })).json.detail, why, password);
  }
  t.deepEqual(await emails(), ['root@example.com']);
});

test("a password that is little more than its owner's address or the site's name is refused", async (t) => {
  const { api } = await startTeam(t, { instance: { name: 'Acme research tools' } });
  const add = (password) => api('POST', '/api/users', { email: 'robert.brown@example.com', password });
  for (const password of [
    'robert.brown@example.com',
    'Robert Brown 1984!',
    'example.com-2031',
    'AcmeResearchTools1',
    'Gatehouse example 7',
  ]) {
    t.regex((await add(password)).json.detail ?? 'taken', /address or this site's name/, password);
  }
  t.is((await add('robert.brown paints the gatehouse')).status, 201);
});

test('an address is no password at setup, in a seed, behind a link or on the account page', async (t) => {
  const same = { email: BOB, password: BOB };
  const env = { BOOTSTRAP_TOKEN: 'the-setup-token-of-this-test-server' };
  const { browser, signedIn, services } = await startGatehouse(t, { env });
  const replies = [await browser.api('POST', '/auth/bootstrap', { ...same, token: env.BOOTSTRAP_TOKEN })];
  t.is(replies[0].status, 400);
  const bob = await signedIn(BOB);
  const change = { ...same, current_password: PASSWORD };
  replies.push(await bob.browser.submit(await bob.browser.get('/account'), change, { action: '/account/password' }));
  const { url } = await issuePasswordLink(services, {}, bob.user.id, 'reset');
  replies.push(await browser.submit(await browser.get(url), same));
  for (const reply of replies) t.regex(wordsOf(reply), /address or this site's name/);

  const seed = { SEED_ADMIN_EMAIL: BOB, SEED_ADMIN_PASSWORD: BOB };
  await t.throwsAsync(startGatehouse(t, { env: seed }), { message: /^SEED_ADMIN_PASSWORD: .*address/ });
});

test('a password is any characters, counted and compared in NFC, and otherwise taken exactly', async (t) => {
  const { api, browser } = await startTeam(t);
  const password = ` Žluťoučký 😀 kůň ${'and a long tail, '.repeat(5)}x `;
  const add = async (email, password) => (await api('POST', '/api/users', { email, password })).status;
  const status = async (password) => (await browser.api('POST', '/auth/token', { email: BOB, password })).status;

  t.is(await add('short@example.com', 'žluťoučký kůň😀'.normalize('NFD')), 400);
  t.is(await add(BOB, password.normalize('NFD')), 201);
  for (const form of ['NFC', 'NFD']) t.is(await status(password.normalize(form)), 200);
  for (const near of [password.trim(), password.toLowerCase(), password.replace('x', 'y'), `${password}\0`])
    t.is(await status(near), 401);
});

test('10 failures for an account from one address stop that pair for 15 minutes, account or not', async (t) => {
  const { newBrowser, guess, tally, clock, addUser } = await startWithBob(t);
  await addUser('carol@example.com');
  for (const email of [BOB, 'nobody@example.com']) {
    const spelling = (n) => (n % 2 ? email : ` ${email.toUpperCase()}`);
    t.deepEqual(await tally(14, (n) => guess('192.0.2.1', WRONG, spelling(n))), { 401: 10, 429: 4 });
  }
  const refused = await guess('192.0.2.1', PASSWORD);
  t.like(refused, { status: 429, headers: { 'retry-after': '900' }, json: { code: 'rate_limited' } });
  const browser = newBrowser({ 'x-forwarded-for': '192.0.2.1' });
  const page = await browser.submit(await browser.get('/login/password'), { email: BOB, password: PASSWORD });
  t.like(page, { status: 429, headers: { 'retry-after': '900' } });
  t.regex(wordsOf(page), /Try again in 15 minutes/);

  t.is((await guess('192.0.2.2', PASSWORD)).status, 200);
  t.is((await guess('192.0.2.1', PASSWORD, 'carol@example.com')).status, 200);
  clock.advance(15 * MINUTE - SECOND);
  t.is((await guess('192.0.2.1', PASSWORD)).headers['retry-after'], '1');
  clock.advance(SECOND);
  t.is((await guess('192.0.2.1', PASSWORD)).status, 200);
});

test('a right password neither counts nor clears the failures, which all servers share', async (t) => {
  const first = await startWithBob(t);
  const second = await startGatehouse(t, { beside: first });
  const { guess, tally } = first;
  t.deepEqual(await tally(9, (n) => guess('192.0.2.1', WRONG, BOB, n % 2 ? first : second)), { 401: 9 });
  const statuses = [];
  for (const password of [PASSWORD, PASSWORD, WRONG, PASSWORD])
    statuses.push((await guess('192.0.2.1', password)).status);
  t.deepEqual(statuses, [200, 200, 401, 429]);
});

test('100 failures from one IPv6 /64 stop it for every account, and spare the next /64', async (t) => {
  const { guess, tally } = await startWithBob(t);
  const spray = (n) => guess(`2001:db8:0:1:${n}::1`, WRONG, `user${n}@example.com`);
  t.deepEqual(await tally(99, spray), { 401: 99 });
  t.is((await guess('2001:db8:0:1::1', PASSWORD)).status, 200);
  t.is((await spray(99)).status, 401);
  t.is((await guess('2001:DB8:0:1:ffff:ffff:ffff:ffff', PASSWORD)).status, 429);
  t.is((await guess('2001:db8:0:2::1', PASSWORD)).status, 200);
});

test('guesses from many addresses are slowed, without locking the owner out', async (t) => {
  const { guess, tally } = await startWithBob(t);
  t.deepEqual(await tally(30, (n) => guess(`198.51.100.${n}`, WRONG)), { 401: 30 });
  t.deepEqual(await tally(5, () => guess('192.0.2.1', WRONG)), { 401: 2, 429: 3 });
  t.is((await guess('203.0.113.9', WRONG)).status, 401);
  t.is((await guess('203.0.113.9', PASSWORD)).status, 200);
});

for (const [title, env, from] of [
  ['writing ahead of what the proxy adds', {}, (n) => `198.51.100.${n}, 192.0.2.1`],
  ['another spelling of the address', {}, (n) => ['192.0.2.1', '::ffff:c000:201', `192.0.2.1:${n}`][n % 3]],
  ['X-Forwarded-For with no trusted proxy', { TRUSTED_PROXIES: '192.0.2.1' }, (n) => `198.51.100.${n}`],
]) {
  test(`nobody earns more guesses by ${title}`, async (t) => {
    const { guess, tally } = await startWithBob(t, { env });
    t.deepEqual(await tally(12, (n) => guess(from(n), WRONG)), { 401: 10, 429: 2 });
  });
}
