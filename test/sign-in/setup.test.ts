import test from 'ava';
import { updateUser } from '../../server/identity/users/changes.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';

const ADA = { email: 'ada@example.com', password: PASSWORD };
const TOKEN = 'the-setup-token-of-this-test-server';
const NO_ADMIN = /There is no admin yet.*link that it prints/;

async function startEmpty(t, { env = {}, ...options } = {}) {
  const gatehouse = await startGatehouse(t, { ...options, env: { BOOTSTRAP_TOKEN: TOKEN, ...env } });
  return {
    ...gatehouse,
    bootstrap: (fields) => gatehouse.newBrowser().api('POST', '/auth/bootstrap', { token: TOKEN, ...fields }),
    isOpen: async () => (await gatehouse.newBrowser().get('/setup')).status === 200,
    admins: () => gatehouse.db('users').where({ role: 'admin' }).pluck('email'),
  };
}

test('the printed link creates the first admin and signs them in, once', async (t) => {
  const { browser, newBrowser, server, signIn, audit, logs, emails } = await startGatehouse(t);
  const link = await server.instance.setupLink();
  const token = new URL(link).searchParams.get('token');
  const login = await browser.get('/login');
  t.regex(wordsOf(login), NO_ADMIN);
  for (const { text } of [login, await browser.get('/setup')]) t.false(text.includes(token));

  const late = newBrowser();
  const lateForm = await late.get(link);
  t.is((await browser.submit(await browser.get(link), { ...ADA, name: 'Ada' })).location, '/dashboard');
  t.like((await browser.get('/auth/me')).json, { email: ADA.email, name: 'Ada', role: 'admin', method: 'setup' });
  t.like(await audit('setup'), [{ target: ADA.email }]);
  t.is(await (await signIn(ADA.email)).whoAmI(), ADA.email);

  t.is((await late.submit(lateForm, { ...ADA, email: 'eve@example.com' })).status, 403);
  t.is((await late.get(link)).status, 403);
  t.deepEqual(await emails(), [ADA.email]);
  t.is(await server.instance.setupLink(), undefined);
  t.notRegex(wordsOf(await late.get('/login')), NO_ADMIN);
  t.false(JSON.stringify(logs).includes(token));
});

test('the generated token is the same on every replica, and differs between installations', async (t) => {
  const first = await startGatehouse(t);
  const servers = [first, await startGatehouse(t, { beside: first }), await startGatehouse(t)];
  const [own, replica, other] = await Promise.all(
    servers.map(async ({ server }) => new URL(await server.instance.setupLink()).searchParams.get('token')),
  );
  t.is(replica, own);
  t.not(other, own);
  t.true(own.length >= 32);
});

test('a wrong or missing token creates nobody, and guesses at it are limited', async (t) => {
  const { browser, bootstrap, emails } = await startEmpty(t);
  const page = await browser.submit(await browser.get('/setup?token=wrong'), ADA);
  t.is(page.status, 403);
  t.regex(wordsOf(page), /not the setup token/);
  t.false(page.text.includes(PASSWORD));

  for (const token of [undefined, '', ' ', TOKEN.slice(0, -1), `${TOKEN}x`, TOKEN.toUpperCase(), 'a', 'b', 'c'])
    t.like(await bootstrap({ ...ADA, token }), { status: 403, json: { code: 'wrong_token' } });
  t.is((await bootstrap(ADA)).status, 429);
  t.deepEqual(await emails(), []);
});

test('a refused address or password leaves setup open, and the form keeps its token', async (t) => {
  const { browser, bootstrap } = await startEmpty(t);
  t.is((await bootstrap({ ...ADA, password: 'too short' })).status, 400);
  let page = await browser.get(`/setup?token=${TOKEN}`);
  for (const mistake of [{ email: 'ada' }, { password: 'too short' }, { password: '' }]) {
    page = await browser.submit(page, { ...ADA, ...mistake });
    t.is(page.status, 400);
  }
  t.is((await browser.submit(page, ADA)).location, '/dashboard');
});

test('/auth/bootstrap answers plain curl with a session and no cookie, and 403 ever after', async (t) => {
  const { browser, bootstrap } = await startEmpty(t);
  const reply = await bootstrap({ email: 'Ada@Example.com' });
  t.like(reply, { status: 200, json: { token_type: 'bearer', email: ADA.email, role: 'admin' } });
  t.deepEqual(reply.cookies, []);
  t.like((await browser.get('/api/users', bearer(reply.json.access_token))).json.items, [{ id: reply.json.user_id }]);
  t.like(await bootstrap(ADA), { status: 403, json: { code: 'setup_closed' } });
});

test('of several setups at once, one makes an admin', async (t) => {
  const { bootstrap, emails } = await startEmpty(t);
  const replies = await Promise.all([1, 2, 3, 4, 5].map((n) => bootstrap({ email: `admin${n}@example.com` })));
  t.deepEqual(replies.map(({ status }) => status).sort(), [200, 403, 403, 403, 403]);
  t.is((await emails()).length, 1);
});

test('the first to arrive through Access is no admin, and needs the token but no password to become one', async (t) => {
  const { newBrowser, edge, admins } = await startEmpty(t, { cloudflare: true });
  const browser = newBrowser(await edge.headersFor(ADA.email));
  t.regex(wordsOf(await browser.get('/dashboard')), NO_ADMIN);
  const { id } = (await browser.get('/auth/me')).json;
  t.is((await browser.submit(await browser.get('/setup'))).status, 403);
  t.deepEqual(await admins(), []);

  const dashboard = await browser.follow(browser.submit(await browser.get(`/setup?token=${TOKEN}`)));
  t.notRegex(wordsOf(dashboard), NO_ADMIN);
  t.like((await browser.get('/auth/me')).json, { id, role: 'admin' });
});

test('setup does not bring back a deactivated account', async (t) => {
  const { addUser, services, bootstrap, admins, isOpen } = await startEmpty(t);
  await updateUser(services, {}, (await addUser(ADA.email)).id, { active: false });
  t.like(await bootstrap(ADA), { status: 403, json: { code: 'deactivated' } });
  t.deepEqual(await admins(), []);
  t.true(await isOpen());
});

test('setup closes when someone with a password is made an admin, and never reopens', async (t) => {
  const first = await startEmpty(t);
  const { user } = await first.signedIn(ADA.email);
  await first.addUser('invited@example.com', { role: 'admin', password: false });
  t.true(await first.isOpen());
  await updateUser(first.services, {}, user.id, { role: 'admin' });
  t.false(await first.isOpen());

  await first.services.db.write(async (tx) => tx('users').delete());
  await first.server.close();
  const restarted = await startEmpty(t, { beside: first });
  t.is((await restarted.bootstrap(ADA)).status, 403);
  t.is(await restarted.server.instance.setupLink(), undefined);
});

test('SEED_ADMIN_* makes an admin while there is none, and changes nothing later', async (t) => {
  const first = await startEmpty(t, { env: { SEED_ADMIN_EMAIL: 'Ada@example.com', SEED_ADMIN_PASSWORD: PASSWORD } });
  t.false(await first.isOpen());
  for (const SEED_ADMIN_EMAIL of [ADA.email, 'eve@example.com'])
    await startEmpty(t, { beside: first, env: { SEED_ADMIN_EMAIL, SEED_ADMIN_PASSWORD: 'another one of five words' } });

  t.deepEqual(await first.emails(), [ADA.email]);
  t.like((await first.browser.api('POST', '/auth/token', ADA)).json, { role: 'admin' });
});

test('a seeded admin with no password leaves setup open until they have signed in', async (t) => {
  const { browser, edge, isOpen } = await startEmpty(t, { cloudflare: true, env: { SEED_ADMIN_EMAIL: ADA.email } });
  t.true(await isOpen());
  t.is((await browser.get('/auth/me', await edge.headersFor(ADA.email))).json.role, 'admin');
  t.false(await isOpen());
});

test('SEED_ADMIN_EMAIL promotes someone who has an account, and keeps their password', async (t) => {
  const first = await startEmpty(t);
  const { id } = await first.addUser(ADA.email);
  const { browser } = await startEmpty(t, { beside: first, env: { SEED_ADMIN_EMAIL: ADA.email } });
  t.like((await browser.api('POST', '/auth/token', ADA)).json, { user_id: id, role: 'admin' });
});

test('an admin whom /auth/bootstrap leaves with no way in gets a link to a password', async (t) => {
  const { browser, bootstrap, signIn } = await startEmpty(t);
  const { password_url } = (await bootstrap({ email: ADA.email })).json;
  await browser.submit(await browser.get(password_url), { password: PASSWORD });
  t.is(await (await signIn(ADA.email)).whoAmI(), ADA.email);
});

test('Access counts as a way back in only for an address that it would admit', async (t) => {
  const options = { cloudflare: true, instance: { allowed_domains: ['example.com'] } };
  const { browser, bootstrap } = await startEmpty(t, options);
  const refused = await browser.submit(await browser.get(`/setup?token=${TOKEN}`), { email: 'ada@outside.example' });
  t.is(refused.status, 400);
  t.regex(refused.text, /at least 15 characters/);
  t.like(await bootstrap({ email: ADA.email }), { status: 200, json: { password_url: undefined } });
});
