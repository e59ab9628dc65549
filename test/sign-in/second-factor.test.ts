import test from 'ava';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { revokeSessions } from '../../server/identity/sessions/sign-out.ts';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import {
  addPasskey,
  createAuthenticator,
  passkeyButton,
  recoveryCodesIn,
  signInWithPasskey,
} from '../support/authenticator.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { MINUTE, PASSWORD, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { startMailbox } from '../support/mailbox.ts';
import { startWithProvider } from '../support/provider.ts';
import { addTotp, givePassword, scan } from '../support/totp.ts';

const ALICE = 'alice@example.com';
const EVERYONE = { instance: { require_second_factor: 'everyone' } };
const REAUTH = { current_password: PASSWORD };
const csrfIn = (page) => /name="_csrf" value="([^"]+)"/.exec(page.text)[1];

async function aliceWithTotp(t, options = {}) {
  const gatehouse = await startGatehouse(t, options);
  const { user, browser: alice } = await gatehouse.signedIn(ALICE);
  return { ...gatehouse, ...(await addTotp(alice, gatehouse.clock)), user, alice };
}

test('a pending sign-in lasts 10 minutes', async (t) => {
  const { newBrowser, clock, recoveryCodes } = await aliceWithTotp(t);
  const late = await givePassword(newBrowser(), ALICE);
  clock.advance(MINUTE);
  const inTime = await givePassword(newBrowser(), ALICE);
  clock.advance(9 * MINUTE + SECOND);
  const [code] = recoveryCodes;
  t.regex(wordsOf(await late.browser.follow(late.browser.submit(late.page, { code }))), /sign-in has expired/);
  t.is((await inTime.browser.submit(inTime.page, { code })).location, '/dashboard');
});

test('a pending sign-in gives one session, and a code without one gives none', async (t) => {
  const { browser, newBrowser, recoveryCodes } = await aliceWithTotp(t);
  const { page } = await givePassword(browser, ALICE);
  const copy = newBrowser();
  for (const [name, value] of browser.cookies) copy.cookies.set(name, value);
  t.is((await browser.submit(page, { code: recoveryCodes[0] })).location, '/dashboard');
  t.is((await copy.submit(page, { code: recoveryCodes[1] })).location, '/login');
  t.is(await copy.whoAmI(), undefined);

  const stranger = newBrowser();
  const fields = { _csrf: csrfIn(await stranger.get('/login/password')), email: ALICE, code: recoveryCodes[1] };
  t.is((await stranger.post('/login/second-factor', fields)).location, '/login');
});

for (const [title, words, interrupt] of [
  ['deactivation', /deactivated/, (services, { id }) => updateUser(services, {}, id, { active: false })],
  ['the end of all sessions', /account changed/, (services, { id }) => revokeSessions(services, {}, id, 'all')],
]) {
  test(`${title} voids a pending sign-in, and spends no recovery code`, async (t) => {
    const { browser, services, user, recoveryCodes, db } = await aliceWithTotp(t);
    const { page } = await givePassword(browser, ALICE);
    await interrupt(services, user);
    t.regex(wordsOf(await browser.follow(browser.submit(page, { code: recoveryCodes[0] }))), words);
    t.is(await browser.whoAmI(), undefined);
    t.is((await db('recovery_codes')).length, 10);
  });
}

test('Access, Google and OIDC leave the second factor to their provider', async (t) => {
  const gatehouse = await startWithProvider(t, {
    methods: ['google', 'oidc'],
    cloudflare: true,
    instance: { allowed_domains: ['example.com'], require_second_factor: 'everyone' },
  });
  const { newBrowser, edge, arrive, clock } = gatehouse;
  const throughAccess = newBrowser(await edge.headersFor(ALICE));
  t.is(await throughAccess.whoAmI(), ALICE);
  await addTotp(throughAccess, clock);
  t.is(await newBrowser(await edge.headersFor(ALICE, { identity_nonce: 'another' })).whoAmI(), ALICE);
  for (const method of ['google', 'oidc']) {
    t.is((await arrive({ email: ALICE, email_verified: true, hd: 'example.com' }, { method })).who, ALICE);
  }
});

test('require_second_factor: admins covers admins and nobody else', async (t) => {
  const { addUser, newBrowser, browser } = await startGatehouse(t, { instance: { require_second_factor: 'admins' } });
  await addUser(ALICE);
  await addUser('root@example.com', { role: 'admin' });
  t.is(await (await givePassword(newBrowser(), ALICE)).browser.whoAmI(), ALICE);
  t.regex(wordsOf((await givePassword(browser, 'root@example.com')).page), /Add a second factor/);
  t.is(await browser.whoAmI(), undefined);
  const reply = await browser.api('POST', '/auth/token', {
    email: 'root@example.com',
    password: PASSWORD,
    code: '123456',
  });
  t.like(reply, { status: 401, json: { code: 'second_factor_required' } });
});

test('becoming an admin who must have a second factor ends the sessions that a password alone began', async (t) => {
  const gatehouse = await aliceWithTotp(t, { cloudflare: true, instance: { require_second_factor: 'admins' } });
  const { services, signedIn, newBrowser, edge, alice, user } = gatehouse;
  const bob = await signedIn('bob@example.com');
  const throughAccess = newBrowser();
  await throughAccess.get('/dashboard', await edge.headersFor(bob.user.email));

  for (const { id } of [user, bob.user]) await updateUser(services, {}, id, { role: 'admin' });
  t.is((await bob.browser.api('GET', '/api/users')).status, 401);
  for (const browser of [alice, throughAccess]) t.is((await browser.api('GET', '/api/users')).status, 200);
});

test('someone who must have a second factor gets a session once they confirm an app', async (t) => {
  const { addUser, browser, clock } = await startGatehouse(t, EVERYONE);
  await addUser(ALICE);
  const { page } = await givePassword(browser, ALICE, '/login/password?next=%2Ftokens');
  const app = scan(page, clock);
  t.is((await browser.post('/login/second-factor', { _csrf: csrfIn(page), code: app.code() })).status, 401);
  const refused = await browser.submit(page, { code: app.wrongCode() });
  t.is(refused.status, 400);
  t.is(await browser.whoAmI(), undefined);

  const done = await browser.submit(refused, { code: app.code() });
  t.is(recoveryCodesIn(done).length, 10);
  t.regex(done.text, /href="\/tokens">I have saved them/);
  t.is(await browser.whoAmI(), ALICE);
});

test('an invitation leads to enrolment too, where a passkey will do', async (t) => {
  const { addUser, browser, newBrowser, services } = await startGatehouse(t, EVERYONE);
  const { id } = await addUser(ALICE, { password: false });
  const { url } = await issuePasswordLink(services, {}, id, 'invitation');
  const page = await browser.follow(browser.submit(await browser.get(url), { password: PASSWORD }));
  t.is(await browser.whoAmI(), undefined);

  const authenticator = createAuthenticator();
  t.is(recoveryCodesIn(await passkeyButton(browser, page).press(authenticator)).length, 10);
  t.is(await browser.whoAmI(), ALICE);
  t.is((await signInWithPasskey(newBrowser(), authenticator)).location, '/dashboard');
});

test('of several enrolments forced at once, one adds a factor and gets a session', async (t) => {
  const { addUser, newBrowser, clock, db } = await startGatehouse(t, EVERYONE);
  await addUser(ALICE);
  const finishers = [];
  for (const kind of ['totp', 'passkey', 'totp', 'passkey']) {
    const { browser, page } = await givePassword(newBrowser(), ALICE);
    const button = passkeyButton(browser, page);
    const answer = await button.answer(createAuthenticator());
    finishers.push(() =>
      kind === 'totp' ? browser.submit(page, { code: scan(page, clock).code() }) : button.post(answer),
    );
  }
  await Promise.all(finishers.map((finish) => finish()));
  t.is((await db('totp')).length + (await db('passkeys')).length, 1);
  t.is((await db('sessions')).length, 1);
});

test('the first factor alone cannot enrol beside a factor that exists', async (t) => {
  const { addUser, newBrowser, clock, db } = await startGatehouse(t, EVERYONE);
  await addUser(ALICE);
  const owner = await givePassword(newBrowser(), ALICE);
  await passkeyButton(owner.browser, owner.page).press(createAuthenticator());

  const { browser, page } = await givePassword(newBrowser(), ALICE);
  const _csrf = csrfIn(page);
  const options = await browser.api('POST', '/login/second-factor/new-passkey/options', {}, { 'x-csrf-token': _csrf });
  t.is(options.status, 403);
  const [, attempt] = /name="attempt" value="([^"]+)"/.exec(owner.page.text);
  const code = scan(owner.page, clock).code();
  const reply = await browser.post('/login/second-factor/new-totp', { _csrf, attempt, code });
  t.notRegex(page.text + reply.text, /otpauth:/);
  t.is(await browser.whoAmI(), undefined);
  t.deepEqual(await db('totp'), []);
});

test('enrolment before a session is refused once the rule no longer covers the person', async (t) => {
  const { addUser, browser, services, clock, db } = await startGatehouse(t, {
    instance: { require_second_factor: 'admins' },
  });
  await addUser('root@example.com', { role: 'admin' });
  const { id } = await addUser(ALICE, { role: 'admin' });
  const { page } = await givePassword(browser, ALICE);
  await updateUser(services, {}, id, { role: 'viewer' });
  t.is((await browser.submit(page, { code: scan(page, clock).code() })).status, 403);
  t.deepEqual(await db('totp'), []);
});

test('a required last factor cannot be removed, even by two requests at once', async (t) => {
  const { addUser, browser, clock, db } = await startGatehouse(t, EVERYONE);
  await addUser(ALICE);
  const { page } = await givePassword(browser, ALICE);
  await browser.submit(page, { code: scan(page, clock).code() });
  const last = await browser.get('/account/totp/remove');
  t.regex(wordsOf(last), /must have a second factor/);
  t.is((await browser.submit(last, REAUTH)).status, 409);

  await addPasskey(browser);
  const other = await browser.get(`/account/passkeys/${(await db('passkeys').first()).id}/remove`);
  const replies = await Promise.all([last, other].map((form) => browser.submit(form, REAUTH)));
  t.deepEqual(replies.map(({ status }) => status).sort(), [302, 409]);
  t.is((await db('totp')).length + (await db('passkeys')).length, 1);
  t.is((await db('recovery_codes')).length, 10);
});

for (const [factor, add] of [
  ['an app', addTotp],
  ['a passkey', (browser) => addPasskey(browser)],
]) {
  test(`adding ${factor} ends the other sessions, but locks nobody out of Access`, async (t) => {
    const { signedIn, signIn, newBrowser, edge, clock } = await startGatehouse(t, { cloudflare: true });
    const { browser } = await signedIn(ALICE);
    const others = [await signIn(ALICE), newBrowser(await edge.headersFor(ALICE))];
    const whoAreThey = () => Promise.all([browser, ...others].map((one) => one.whoAmI()));
    t.deepEqual(await whoAreThey(), [ALICE, ALICE, ALICE]);
    await add(browser, clock);
    t.deepEqual(await whoAreThey(), [ALICE, undefined, ALICE]);
  });
}

test('without a password, a change needs a sign-in from the last 10 minutes', async (t) => {
  const { newBrowser, edge, clock } = await startGatehouse(t, { cloudflare: true });
  const browser = newBrowser(await edge.headersFor(ALICE));
  clock.advance(9 * MINUTE);
  await addTotp(browser, clock);
  const paths = ['/account/totp', '/account/totp/remove', '/account/recovery-codes'];
  const forms = await Promise.all(paths.map((path) => browser.get(path)));
  const button = passkeyButton(browser, await browser.get('/account/passkeys/new'));

  clock.advance(MINUTE + SECOND);
  for (const form of forms) t.is((await browser.submit(form, { code: scan(forms[0], clock).code() })).status, 403);
  t.is((await button.options()).json.code, 'recent_sign_in_required');
  t.notRegex((await browser.get('/account/totp')).text, /otpauth:/);
});

test('a personal token changes no factor and is shown no seed, even with the password', async (t) => {
  const { alice, user, services, newBrowser, db } = await aliceWithTotp(t);
  await addPasskey(alice);
  const { secret } = await createToken(services, {}, user.id, { name: 'script', days: 1, app: null });
  const script = newBrowser(bearer(secret));
  const passkey = `passkeys/${(await db('passkeys').first()).id}`;
  for (const path of [
    'totp',
    'totp/remove',
    'recovery-codes',
    'passkeys/new',
    `${passkey}/rename`,
    `${passkey}/remove`,
  ]) {
    t.is((await script.get(`/account/${path}`)).status, 403, path);
    t.is((await script.post(`/account/${path}`, { ...REAUTH, name: 'Mine' })).status, 403, path);
  }
  t.is((await script.api('POST', '/account/passkeys/new/options', REAUTH)).json.code, 'token_not_allowed');
});

test('the requests of the passkey script need the CSRF token', async (t) => {
  const { alice, browser } = await aliceWithTotp(t);
  await givePassword(browser, ALICE);
  for (const [who, path] of [
    [browser, '/login/passkey'],
    [browser, '/login/second-factor/passkey'],
    [alice, '/account/passkeys/new'],
  ]) {
    t.is((await who.api('POST', `${path}/options`, REAUTH)).json.code, 'csrf_token');
    t.is((await who.post(path)).status, 403);
  }
});

test('the account page lists the factors and how many recovery codes are left', async (t) => {
  const { alice, browser, recoveryCodes } = await aliceWithTotp(t);
  await addPasskey(alice, { name: 'Key <b>"one"</b>' });
  await browser.api('POST', '/auth/token', { email: ALICE, password: PASSWORD, code: recoveryCodes[0] });
  t.regex(wordsOf(await alice.get('/account')), /Key <b>"one"<\/b> .* never used.* Authenticator app On .* 9 left/);
});

test("every change is audited and mailed to its owner, an admin's reset included", async (t) => {
  const mailbox = await startMailbox(t);
  const { alice, user, browser, signedIn, signIn, recoveryCodes, audit, db } = await aliceWithTotp(t, {
    env: mailbox.env,
  });
  async function isReported(action, words, actor = ALICE) {
    const mail = await mailbox.next();
    t.deepEqual(mail.recipients, [ALICE]);
    t.regex(mail.text, words);
    t.like(await audit(action), [{ actor, target: ALICE }]);
  }
  const submit = async (path, fields) => alice.submit(await alice.get(path), fields);

  await isReported('totp.added', /authenticator app was set up/);
  await browser.api('POST', '/auth/token', { email: ALICE, password: PASSWORD, code: recoveryCodes[0] });
  await isReported('recovery_code.used', /9 left/);
  await addPasskey(alice, { name: 'Laptop' });
  await isReported('passkey.added', /"Laptop" was added/);
  const passkey = `/account/passkeys/${(await db('passkeys').first()).id}`;
  await submit(`${passkey}/rename`, { name: 'Phone' });
  await isReported('passkey.renamed', /renamed to "Phone"/);
  await submit('/account/recovery-codes', REAUTH);
  await isReported('recovery_codes.renewed', /New recovery codes/);
  t.is((await audit('recovery_codes.renewed')).length, 2);
  await submit('/account/totp/remove', REAUTH);
  await isReported('totp.removed', /removed the authenticator app/);
  const { authenticator } = await addPasskey(alice);
  await mailbox.next();
  await submit(`${passkey}/remove`, REAUTH);
  await isReported('passkey.removed', /removed the passkey "Phone"/);

  const { browser: root } = await signedIn('root@example.com', { role: 'admin' });
  await root.submit(await root.get(`/admin/users/${user.id}/reset-second-factor`));
  await isReported('second_factor.reset', /admin has reset/, 'root@example.com');
  t.is(await alice.whoAmI(), undefined);
  t.is((await signInWithPasskey(browser, authenticator)).location, '/login');
  t.is(await (await signIn(ALICE)).whoAmI(), ALICE);
});

test('the owner is told when wrong codes stop their app, and a new app starts clean', async (t) => {
  const mailbox = await startMailbox(t);
  const { alice, app, newBrowser, clock } = await aliceWithTotp(t, { env: mailbox.env });
  const ask = (code, host) =>
    newBrowser({ 'x-forwarded-for': `198.51.100.${host}` }).api('POST', '/auth/token', {
      email: ALICE,
      password: PASSWORD,
      code,
    });
  await mailbox.next();
  for (let host = 1; host <= 20; host++) await ask(app.wrongCode(), host);
  t.regex((await mailbox.next()).text, /stopped for an hour/);
  t.is((await ask((await addTotp(alice, clock)).app.nextCode(), 21)).status, 200);
});
