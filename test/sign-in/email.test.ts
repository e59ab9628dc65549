import test from 'ava';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { SECOND_FACTOR_PATH } from '../../server/sign-in/finish.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { DAY, HOUR, MINUTE, PASSWORD, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';
import { linkTo } from '../support/team.ts';

const ALICE = 'alice@example.com';
const NEW_PASSWORD = 'copper meadow violin 77';
const PATHS = { 'sign-in': '/login/email/confirm', reset: '/login/reset/confirm', invitation: '/login/invitation' };
const tokenOf = (link) => new URL(link).searchParams.get('token');

async function startWithAlice(t, options = {}) {
  const mailbox = await startMailbox(t);
  const gatehouse = await startGatehouse(t, { ...options, env: mailbox.env });
  const user = await gatehouse.addUser(ALICE);

  async function linkFor(purpose, query = '') {
    if (purpose === 'invitation') return (await issuePasswordLink(gatehouse.services, {}, user.id, purpose)).url;
    const browser = gatehouse.newBrowser();
    await browser.submit(await browser.get(`/login/${purpose === 'reset' ? 'reset' : 'email'}${query}`), {
      email: ALICE,
    });
    for (;;) {
      const link = linkIn(await mailbox.next());
      if (link.includes(PATHS[purpose])) return link;
    }
  }

  /** Opens a link in a new browser. `press` then submits its form. */
  async function open(link) {
    const browser = gatehouse.newBrowser();
    const page = await browser.get(link);
    return { browser, page, press: (fields = {}) => browser.submit(page, { password: NEW_PASSWORD, ...fields }) };
  }

  const passwordWorks = async (password) =>
    (await gatehouse.newBrowser().api('POST', '/auth/token', { email: ALICE, password })).status === 200;
  return { ...gatehouse, mailbox, user, linkFor, open, passwordWorks };
}

for (const [purpose, lifetime] of [
  ['sign-in', 10 * MINUTE],
  ['reset', HOUR],
  ['invitation', 7 * DAY],
]) {
  test(`${purpose}: opening the link spends nothing, and its button signs in once, in any browser`, async (t) => {
    const { linkFor, open, newBrowser, passwordWorks, logs, audit } = await startWithAlice(t);
    const link = await linkFor(purpose);
    const scanner = newBrowser();
    for (const method of ['HEAD', 'GET', 'GET']) t.is((await scanner.request(method, link)).status, 200);
    t.is(await scanner.whoAmI(), undefined);

    const { browser, page, press } = await open(link);
    t.true(wordsOf(page).includes(ALICE));
    t.is((await press()).location, '/dashboard');
    t.like((await browser.api('GET', '/auth/me')).json, { email: ALICE, method: 'email' });
    t.is(await passwordWorks(NEW_PASSWORD), purpose !== 'sign-in');
    t.is(await passwordWorks(PASSWORD), purpose === 'sign-in');

    t.is((await press()).status, 410);
    t.regex(wordsOf(await scanner.get(link)), /no longer works.*Ask (for a new link|an admin)/);
    t.false(JSON.stringify([logs, await audit()]).includes(tokenOf(link).slice(-64)));
  });

  test(`${purpose}: of several presses at once, one wins`, async (t) => {
    const { linkFor, open, db, passwordWorks } = await startWithAlice(t);
    const link = await linkFor(purpose);
    const tabs = await Promise.all([open(link), open(link), open(link)]);
    const replies = await Promise.all(tabs.map(({ press }, index) => press({ password: NEW_PASSWORD + index })));
    t.deepEqual(replies.map(({ status }) => status).sort(), [302, 410, 410]);
    t.is((await db('sessions')).length, 1);
    const winner = replies.findIndex(({ status }) => status === 302);
    t.true(await passwordWorks(purpose === 'sign-in' ? PASSWORD : NEW_PASSWORD + winner));
  });

  test(`${purpose}: the link works until its lifetime is over, and no longer`, async (t) => {
    const { linkFor, open, clock } = await startWithAlice(t);
    const late = await open(await linkFor(purpose));
    clock.advance(lifetime);
    t.is((await late.press()).status, 410);

    const inTime = await open(await linkFor(purpose));
    clock.advance(lifetime - 30 * SECOND);
    t.is((await inTime.press()).location, '/dashboard');
  });

  test(`${purpose}: the link serves no other purpose, and trying does not spend it`, async (t) => {
    const { linkFor, open, passwordWorks } = await startWithAlice(t);
    const link = await linkFor(purpose);
    const { browser, page, press } = await open(link);
    for (const path of Object.values(PATHS).filter((other) => other !== PATHS[purpose])) {
      t.is((await browser.get(`${path}?token=${tokenOf(link)}`)).status, 410);
      const elsewhere = { ...page, text: page.text.replace(`action="${PATHS[purpose]}"`, `action="${path}"`) };
      t.is((await browser.submit(elsewhere, { password: NEW_PASSWORD })).status, 410);
    }
    t.is(await browser.whoAmI(), undefined);
    t.true(await passwordWorks(PASSWORD));
    t.is((await press()).location, '/dashboard');
  });

  test(`${purpose}: deactivation ends the link for good`, async (t) => {
    const { linkFor, open, services, user } = await startWithAlice(t);
    const { press } = await open(await linkFor(purpose));
    for (const active of [false, true]) {
      await updateUser(services, {}, user.id, { active });
      t.is((await press()).status, 410);
    }
  });

  test(`${purpose}: the link does not get around a second factor`, async (t) => {
    const { linkFor, open } = await startWithAlice(t, { instance: { require_second_factor: 'everyone' } });
    const { browser, press } = await open(await linkFor(purpose));
    t.is((await press()).location, SECOND_FACTOR_PATH);
    t.is(await browser.whoAmI(), undefined);
  });
}

test('someone who forgot their password on the way to a page still arrives there', async (t) => {
  const { browser, mailbox, open } = await startWithAlice(t);
  const form = await browser.get('/login/password?next=%2Ftokens%3Fa%3D1');
  await browser.submit(await browser.get(linkTo(form, 'Forgot your password')), { email: ALICE });
  t.is((await (await open(linkIn(await mailbox.next()))).press()).location, '/tokens?a=1');
});

test('next travels in the link, and cannot be turned to another site', async (t) => {
  const { linkFor, open } = await startWithAlice(t);
  const next = '/tokens?a=1&b=%2F';
  const link = await linkFor('sign-in', `?next=${encodeURIComponent(next)}`);
  t.is((await (await open(link)).press()).location, next);
  t.true((await open(link)).page.text.includes(`href="/login/email?next=${encodeURIComponent(next)}"`));
  t.is((await (await open(`${await linkFor('sign-in')}&next=//evil.test`)).press()).location, '/dashboard');
});

test('asking again leaves the earlier link working', async (t) => {
  const { linkFor, open } = await startWithAlice(t);
  const [first] = [await linkFor('sign-in'), await linkFor('sign-in')];
  t.is((await (await open(first)).press()).location, '/dashboard');
});

test('a forged form or a Bearer request does not spend a link', async (t) => {
  const { linkFor, open, newBrowser } = await startWithAlice(t);
  const link = await linkFor('reset');
  const fields = { token: tokenOf(link), password: NEW_PASSWORD };
  const { browser, page, press } = await open(link);
  t.is((await browser.post(PATHS.reset, fields)).status, 403);
  t.is((await browser.submit(page, fields, { headers: { origin: 'https://evil.test' } })).status, 403);
  t.is((await newBrowser(bearer('anything')).post(PATHS.reset, fields)).status, 403);
  t.is((await press()).location, '/dashboard');
});

test('a refused password does not spend the link, and is not shown again', async (t) => {
  const { linkFor, open } = await startWithAlice(t);
  const { browser, press } = await open(await linkFor('reset'));
  for (const password of ['', 'a'.repeat(20), `${NEW_PASSWORD} `.padEnd(257, 'x')])
    t.is((await press({ password })).status, 400);
  const again = await press({ password: 'fourteen chars' });
  t.regex(wordsOf(again), /needs at least 15 characters/);
  t.false(again.text.includes('fourteen chars'));
  t.is((await browser.submit(again, { password: 'fifteen letters' })).location, '/dashboard');
});

test('no password is hashed for a link that is not real', async (t) => {
  const { linkFor, open, services, audit } = await startWithAlice(t);
  const link = await linkFor('reset');
  const { press } = await open(link);
  services.hasher.hash = () => t.fail('a password was hashed');
  for (const token of ['', 'nonsense', tokenOf(link).slice(0, -64) + '0'.repeat(64)])
    t.is((await press({ token })).status, 410);
  t.like(await audit('sign_in.refused'), [{ method: 'email', count: 3, detail: { reason: 'dead_link' } }]);
});

test('a reset ends every session and link, changes only its own account, and tells its owner', async (t) => {
  const { linkFor, open, signIn, signedIn, mailbox, audit } = await startWithAlice(t);
  const earlier = await signIn(ALICE);
  const bob = await signedIn('bob@example.com');
  const others = [await linkFor('sign-in'), await linkFor('reset'), await linkFor('reset')];
  await (await open(others.pop())).press({ email: 'bob@example.com' });

  t.is(await earlier.whoAmI(), undefined);
  for (const link of others) t.is((await open(link)).page.status, 410);
  t.is(await bob.browser.whoAmI(), 'bob@example.com');
  t.like(await audit('password.changed'), [{ actor: ALICE, target: ALICE }]);
  t.regex((await mailbox.next()).text, /A new password was set/);
});

test("without mail the reset page says to ask an admin, and an admin's links still work", async (t) => {
  const { browser, addUser, services, newBrowser } = await startGatehouse(t);
  t.regex(wordsOf(await browser.get('/login/reset')), /sends no mail, so ask an admin/);
  t.is((await browser.get('/login/email')).status, 404);

  const { id } = await addUser(ALICE, { password: false });
  for (const purpose of ['invitation', 'reset']) {
    const replaced = await issuePasswordLink(services, {}, id, purpose);
    const { url } = await issuePasswordLink(services, {}, id, purpose);
    const visitor = newBrowser();
    t.regex(wordsOf(await visitor.get(replaced.url)), /no longer works.*Ask an admin/);
    await visitor.submit(await visitor.get(url), { password: NEW_PASSWORD });
    t.is(await visitor.whoAmI(), ALICE);
  }
});
