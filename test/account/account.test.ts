import test from 'ava';
import { browserName } from '../../server/http/pages/wording.ts';
import { wordsOf } from '../support/browser.ts';
import { HOUR, MINUTE, PASSWORD, SECOND } from '../support/gatehouse.ts';
import { startMailbox } from '../support/mailbox.ts';
import { linkTo, startTeam } from '../support/team.ts';

const NEW_PASSWORD = 'quiet copper meadow 7';
const FIREFOX = 'Mozilla/5.0 (Macintosh; Intel Mac OS X 10.15; rv:130.0) Gecko/20100101 Firefox/130.0';

async function submit(browser, action, fields, headers = {}) {
  return browser.submit(await browser.get('/account', headers), fields, { action: `/account/${action}`, headers });
}

async function passwordWorks({ newBrowser }, password) {
  return (await newBrowser().api('POST', '/auth/token', { email: 'alice@example.com', password })).status === 200;
}

test('a person changes their name, up to 200 characters, and nothing else with it', async (t) => {
  const { browser } = await (await startTeam(t)).signedIn('alice@example.com', { role: 'viewer' });
  const name = '王'.repeat(200);
  t.is((await submit(browser, 'name', { name, role: 'admin', groups: 'ops' })).location, '/account');
  for (const refused of [`${name}王`, ' ']) {
    const page = await submit(browser, 'name', { name: refused });
    t.is(page.status, 400);
    t.true(page.text.includes(`value="${refused}"`));
  }
  t.like((await browser.api('GET', '/auth/me')).json, { name, role: 'viewer', groups: { length: 0 } });
});

test('a password change ends the other sessions and open links, and is mailed to the owner', async (t) => {
  const mailbox = await startMailbox(t);
  const team = await startTeam(t, { env: mailbox.env });
  const { user, browser } = await team.signedIn('alice@example.com');
  const other = await team.signIn(user.email);
  await other.whoAmI();
  await team.api('POST', `/api/users/${user.id}/invite`);
  await mailbox.next();

  await submit(browser, 'password', { current_password: PASSWORD, password: NEW_PASSWORD });
  t.deepEqual([await browser.whoAmI(), await other.whoAmI()], [user.email, undefined]);
  t.deepEqual([await passwordWorks(team, PASSWORD), await passwordWorks(team, NEW_PASSWORD)], [false, true]);
  t.deepEqual(await team.db('links'), []);
  const mail = await mailbox.next();
  t.deepEqual(mail.recipients, [user.email]);
  t.regex(mail.text, /Your password was changed/);
});

test('a fresh sign-in does not replace the current password, and guesses at it are limited', async (t) => {
  const { signedIn, audit } = await startTeam(t);
  const { browser } = await signedIn('alice@example.com');
  for (let tries = 0; tries < 10; tries++) {
    const page = await submit(browser, 'password', { current_password: 'x'.repeat(tries), password: NEW_PASSWORD });
    t.is(page.status, 403);
    t.regex(page.text, /That is not your current password/);
    t.false(page.text.includes(NEW_PASSWORD));
  }
  const limited = await submit(browser, 'password', { current_password: PASSWORD, password: NEW_PASSWORD });
  t.is(limited.status, 429);
  t.true(Number(limited.headers['retry-after']) > 0);
  t.deepEqual(await audit('password.changed'), []);
});

test('a new password needs 15 characters', async (t) => {
  const { browser } = await (await startTeam(t)).signedIn('alice@example.com');
  const change = (length) =>
    submit(browser, 'password', { current_password: PASSWORD, password: NEW_PASSWORD.slice(0, length) });
  t.regex((await change(14)).text, /id="password-note"[^>]*>The password needs at least 15/);
  t.is((await change(15)).status, 302);
});

for (const [age, status] of [
  [10 * MINUTE - 30 * SECOND, 302],
  [10 * MINUTE + SECOND, 403],
]) {
  test(`a first password, with an assertion issued ${age / SECOND} seconds ago, is answered ${status}`, async (t) => {
    const team = await startTeam(t, { cloudflare: true });
    const headers = await team.edge.headersFor('alice@example.com');
    // The session is new either way: it is the assertion's age that counts.
    team.clock.advance(age);
    t.is((await submit(team.browser, 'password', { password: NEW_PASSWORD }, headers)).status, status);
    t.is(await passwordWorks(team, NEW_PASSWORD), status === 302);
    t.is(await team.browser.whoAmI(), 'alice@example.com');
  });
}

test("the page says how to get a recent sign-in, and someone else's assertion is none", async (t) => {
  const team = await startTeam(t, { cloudflare: true });
  const { browser, edge, clock } = team;
  await browser.whoAmI(await edge.headersFor('alice@example.com'));
  clock.advance(11 * MINUTE);
  const words = wordsOf(await browser.get('/account'));
  t.regex(words, /sign-in from the last 10 minutes\. Sign out of Access , sign in again/);
  t.regex(words, /password, passkeys and tokens do not depend on Cloudflare Access/);

  await submit(browser, 'password', { password: NEW_PASSWORD }, await edge.headersFor('bob@example.com'));
  t.false(await passwordWorks(team, NEW_PASSWORD));
  await submit(browser, 'password', { password: NEW_PASSWORD }, await edge.headersFor('alice@example.com'));
  t.true(await passwordWorks(team, NEW_PASSWORD));
});

test('a password change is dropped if its session is ended while the password is being hashed', async (t) => {
  const team = await startTeam(t);
  const { user, browser } = await team.signedIn('alice@example.com');
  const { hash } = team.services.hasher;
  team.services.hasher.hash = async (password) => {
    await team.api('DELETE', `/api/users/${user.id}/sessions`);
    return hash(password);
  };
  t.is((await submit(browser, 'password', { current_password: PASSWORD, password: NEW_PASSWORD })).status, 401);
  t.true(await passwordWorks(team, PASSWORD));
});

test('a personal token cannot set a password, even knowing the current one', async (t) => {
  const team = await startTeam(t);
  const { client } = await team.tokenFor(await team.addUser('alice@example.com'));
  t.is((await client.post('/account/password', { current_password: PASSWORD, password: NEW_PASSWORD })).status, 403);
  t.true(await passwordWorks(team, PASSWORD));
});

test('sessions are shown with method, browser, address and last use, and one can be ended', async (t) => {
  const { signedIn, signIn, newBrowser, clock, confirm, admin } = await startTeam(t);
  const { user, browser } = await signedIn('alice@example.com');
  const laptop = await signIn(user.email, newBrowser({ 'user-agent': FIREFOX, 'x-forwarded-for': '203.0.113.7' }));
  clock.advance(2 * HOUR);
  t.regex(wordsOf(await browser.get('/account')), /Firefox on macOS Password · 203\.0\.113\.7 · seen 2 hours ago/);
  await laptop.whoAmI();
  const page = await browser.get('/account');
  t.regex(wordsOf(page), /203\.0\.113\.7 · seen just now .* This session/);

  const path = linkTo(page, 'End<');
  const stranger = await admin.get('/account');
  const _csrf = /name="_csrf" value="([^"]*)"/.exec(stranger.text)[1];
  t.is((await admin.post(path, { _csrf })).status, 404);
  t.is(await laptop.whoAmI(), user.email);
  await confirm(path, browser);
  t.deepEqual([await browser.whoAmI(), await laptop.whoAmI()], [user.email, undefined]);
});

for (const link of ['End<', 'End all other sessions']) {
  test(`"${link}" bars the other browser's assertion, and spares this one's`, async (t) => {
    const { edge, newBrowser, confirm } = await startTeam(t, { cloudflare: true });
    const [here, there] = [
      newBrowser(await edge.headersFor('alice@example.com')),
      newBrowser(await edge.headersFor('alice@example.com')),
    ];
    await there.whoAmI();
    await confirm(linkTo(await here.get('/account'), link), here);
    t.deepEqual([await here.whoAmI(), await there.whoAmI()], ['alice@example.com', undefined]);
  });
}

test('a browser is named by what its owner would call it', (t) => {
  for (const [userAgent, name] of [
    ['Mozilla/5.0 (Windows NT 10.0) AppleWebKit/537.36 Chrome/130.0 Safari/537.36 Edg/130.0', 'Edge on Windows'],
    ['Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 Chrome/130.0 Mobile Safari/537.36', 'Chrome on Android'],
    ['Mozilla/5.0 (iPhone; CPU iPhone OS 17_6 like Mac OS X) Version/17.6 Mobile/15E148 Safari/604.1', 'Safari on iOS'],
    ['Mozilla/5.0 (iPhone; CPU iPhone OS 17_6 like Mac OS X) AppleWebKit/605.1.15 Mobile/15E148', 'Safari on iOS'],
    ['Mozilla/5.0 (Windows NT 10.0; en-US) WindowsPowerShell/5.1', 'Unknown browser on Windows'],
    ['curl/8.5.0', 'curl/8.5.0'],
    [null, 'Unknown browser'],
  ]) {
    t.is(browserName(userAgent), name);
  }
});
