import test from 'ava';
import {
  addPasskey,
  createAuthenticator,
  passkeyButton,
  recoveryCodesIn,
  signInWithPasskey,
} from '../support/authenticator.ts';
import { unescapeHtml, wordsOf } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { startTeam } from '../support/team.ts';
import { addTotp, scan } from '../support/totp.ts';

const ADA = 'ada@example.com';

async function invite(t, { password = false, ...options } = {}) {
  const team = await startTeam(t, options);
  const ada = await team.addUser(ADA, { password });
  const newLink = async (user = ada) => (await team.api('POST', `/api/users/${user.id}/invite`, {})).json.url;
  const url = await newLink();
  const page = await team.browser.get(url);
  return { ...team, ada, newLink, url, page, button: passkeyButton(team.browser, page), key: createAuthenticator() };
}

test('an invitation offers a passkey first, and whoever makes one needs no password', async (t) => {
  const { browser, newBrowser, page, button, key, url, db } = await invite(t);
  t.regex(wordsOf(page), /Create a passkey.*or choose a password/);
  t.is(recoveryCodesIn(await button.press(key)).length, 10);
  t.is(await browser.whoAmI(), ADA);
  t.is((await db('users').where({ email: ADA }).first()).password_hash, null);
  t.is((await newBrowser().get(url)).status, 410);
  t.is((await button.options()).status, 410);
  t.is((await signInWithPasskey(newBrowser(), key)).location, '/dashboard');
});

test('a passkey that fails leaves the invitation good for a password', async (t) => {
  const { browser, button, key } = await invite(t);
  const refused = await button.post({ ...(await button.answer(key)), credential: '{}' });
  t.regex(wordsOf(refused), /could not be verified/);
  t.is(await browser.whoAmI(), undefined);
  t.is((await browser.submit(refused, { password: PASSWORD })).location, '/dashboard');
});

test('a passkey begun with one invitation is of no use with another, or once it is replaced', async (t) => {
  const { browser, button, key, newLink, addUser, db } = await invite(t);
  const kims = new URL(await newLink(await addUser('kim@example.com'))).searchParams.get('token');
  t.is((await button.post({ ...(await button.answer(key)), token: kims })).status, 400);
  const answer = await button.answer(key);
  await newLink();
  t.is((await button.post(answer)).status, 410);
  t.deepEqual(await db('passkeys'), []);
  t.is(await browser.whoAmI(), undefined);
});

test('an invitation never adds a passkey beside a second factor', async (t) => {
  const { browser, button, key, url, signIn, clock, db } = await invite(t, { password: true });
  const answer = await button.answer(key);
  await addTotp(await signIn(ADA), clock);
  t.notRegex(wordsOf(await browser.get(url)), /Create a passkey/);
  t.is((await button.options()).status, 403);
  t.is((await button.post(answer)).status, 400);
  t.deepEqual(await db('passkeys'), []);
  t.is(await browser.whoAmI(), undefined);
});

test('adding an app after a passkey keeps the recovery codes, which can be downloaded', async (t) => {
  const { signedIn, clock, browser } = await startTeam(t);
  const { browser: hers } = await signedIn(ADA);
  const { reply, recoveryCodes } = await addPasskey(hers);
  const file = await (await fetch(unescapeHtml(/href="(data:text[^"]*)"/.exec(reply.text)[1]))).text();
  t.deepEqual(file.trim().split('\r\n').slice(2), recoveryCodes);

  const page = await hers.get('/account/totp');
  const done = await hers.follow(hers.submit(page, { code: scan(page, clock).code(), current_password: PASSWORD }));
  t.regex(wordsOf(done), /Your recovery codes still work/);
  t.is(
    (await browser.api('POST', '/auth/token', { email: ADA, password: PASSWORD, code: recoveryCodes[0] })).status,
    200,
  );
});
