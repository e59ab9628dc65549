import test from 'ava';
import { createCipher } from '../../server/core/secrets.ts';
import { stepOf } from '../../server/identity/factors/totp.ts';
import { addPasskey, passkeyButton, recoveryCodesIn } from '../support/authenticator.ts';
import { bearer, wordsOf } from '../support/browser.ts';
import { HOUR, MINUTE, PASSWORD, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { addTotp, givePassword, STEP, scan } from '../support/totp.ts';

const ALICE = 'alice@example.com';
/** The ASCII of "12345678901234567890", in base 32. */
const RFC_SEED = 'GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ';

async function aliceWithTotp(t) {
  const gatehouse = await startGatehouse(t);
  const { browser: alice } = await gatehouse.signedIn(ALICE);
  const askToken = (code, address = '192.0.2.1', server = gatehouse) =>
    server
      .newBrowser({ 'x-forwarded-for': address })
      .api('POST', '/auth/token', { email: ALICE, password: PASSWORD, code });
  return { ...gatehouse, ...(await addTotp(alice, gatehouse.clock)), alice, askToken };
}

test('codes agree with the SHA-1 values of RFC 6238, cut to six digits', async (t) => {
  for (const [seconds, code] of [
    [59, '94287082'],
    [1111111109, '07081804'],
    [1111111111, '14050471'],
    [1234567890, '89005924'],
    [2000000000, '69279037'],
    [20000000000, '65353130'],
  ]) {
    t.is(await stepOf(RFC_SEED, code.slice(2), seconds * SECOND), Math.floor(seconds / 30));
  }
});

test('a value from RFC 6238 signs in at its time', async (t) => {
  const { services, clock, askToken } = await aliceWithTotp(t);
  const encrypted = await services.secrets.encrypt(RFC_SEED);
  await services.db.write(async (tx) => tx('totp').update({ sealed_seed: encrypted, last_step: 0 }));
  clock.advance(20000000000 * SECOND - clock.now());
  t.is((await askToken('353130')).status, 200);
});

test('enrolment shows a QR code, a link and the key, and counts only once a code confirms it', async (t) => {
  const { signedIn, signIn, clock, db } = await startGatehouse(t, { instance: { name: 'Acme: tools' } });
  const { browser } = await signedIn(ALICE);
  const page = await browser.get('/account/totp');
  const app = scan(page, clock);
  t.like(app.totp, { issuer: 'Acme  tools', label: ALICE, algorithm: 'SHA1', digits: 6, period: 30 });
  t.regex(page.text, /<img src="data:image\/svg\+xml;base64,/);
  t.true(wordsOf(page).replaceAll(' ', '').includes(app.seed));
  t.is(page.headers['cache-control'], 'private, no-store');

  const wrongCode = await browser.submit(page, { code: app.wrongCode(), current_password: PASSWORD });
  t.regex(wordsOf(wrongCode), /does not match/);
  const wrongPassword = await browser.submit(wrongCode, { code: app.code(), current_password: 'wrong' });
  t.regex(wordsOf(wrongPassword), /not your current password/);
  t.is(scan(wrongPassword, clock).seed, app.seed);
  t.deepEqual(await db('totp'), []);
  await signIn(ALICE);

  const done = await browser.submit(wrongPassword, { code: app.code(), current_password: PASSWORD });
  t.is(new Set(recoveryCodesIn(done)).size, 10);
  await t.throwsAsync(signIn(ALICE), { message: /second-factor/ });
});

test('the longest address and a long site name still fit a QR code', async (t) => {
  const { signedIn } = await startGatehouse(t, { instance: { name: '😀'.repeat(50) } });
  const { browser } = await signedIn(`${'漢'.repeat(242)}@example.com`);
  t.is((await browser.get('/account/totp')).status, 200);
});

test('an unconfirmed seed is of no use in another browser, or after 30 minutes', async (t) => {
  const { signedIn, signIn, clock, db } = await startGatehouse(t);
  const { browser } = await signedIn(ALICE);
  const page = await browser.get('/account/totp');
  const fields = () => ({ code: scan(page, clock).code(), current_password: PASSWORD });
  const other = await signIn(ALICE);
  const [, attempt] = /name="attempt" value="([^"]+)"/.exec(page.text);
  const elsewhere = await other.submit(await other.get('/account/totp'), { ...fields(), attempt });
  t.not(scan(elsewhere, clock).seed, scan(page, clock).seed);
  clock.advance(30 * MINUTE);
  t.regex(wordsOf(await browser.submit(page, fields())), /took too long/);
  t.deepEqual(await db('totp'), []);
});

test('neither the seed nor a recovery code is stored or logged in the clear, or shown again', async (t) => {
  const { app, recoveryCodes, alice, askToken, db, logs } = await aliceWithTotp(t);
  await askToken(recoveryCodes[0]);
  const tables = await Promise.all(
    ['totp', 'recovery_codes', 'attempts', 'audit', 'rate_limits'].map((name) => db(name)),
  );
  const pages = await Promise.all(
    ['/account', '/account/totp', '/account/recovery-codes'].map((path) => alice.get(path)),
  );
  const everything = JSON.stringify([tables, logs, pages.map(({ text }) => text)]);
  for (const secret of [app.seed, ...recoveryCodes, recoveryCodes[1].replaceAll('-', '')]) {
    t.false(everything.includes(secret));
  }
});

test('a code after the password signs in, with its spaces ignored, and keeps next', async (t) => {
  const { browser, app } = await aliceWithTotp(t);
  const { page } = await givePassword(browser, ALICE, '/login/password?next=%2Ftokens%3Fa%3D1');
  const refused = await browser.submit(page, { code: app.wrongCode() });
  t.is(refused.status, 401);
  t.regex(wordsOf(refused), /That code is wrong/);
  const code = app.nextCode().replace(/^(...)(...)$/, ' $1 $2\u00a0');
  t.is((await browser.submit(refused, { code })).location, '/tokens?a=1');
  t.like((await browser.api('GET', '/auth/me')).json, { email: ALICE, method: 'password' });
});

test('the API asks for a code, and takes it', async (t) => {
  const { browser, app, askToken } = await aliceWithTotp(t);
  for (const code of [undefined, app.wrongCode(), '１２３４５６', '\0']) {
    t.like(await askToken(code), { status: 401, json: { code: 'second_factor_required' } });
  }
  const code = app.nextCode();
  const wrongPassword = await browser.api('POST', '/auth/token', { email: ALICE, password: 'wrong', code });
  t.is(wrongPassword.json.code, 'invalid_credentials');
  const reply = await askToken(code);
  t.deepEqual(reply.cookies, []);
  t.is(await browser.whoAmI(bearer(reply.json.access_token)), ALICE);
});

test('a code may be one step early or late, and no more', async (t) => {
  const { app, clock, askToken } = await aliceWithTotp(t);
  for (const [steps, status] of [
    [-2, 401],
    [2, 401],
    [-1, 200],
    [1, 200],
  ]) {
    clock.advance(5 * STEP);
    app.nextCode();
    t.is((await askToken(app.code(steps))).status, status, `${steps} steps`);
  }
});

test('a code works once, the one that confirmed enrolment included, and older ones are then refused', async (t) => {
  const { app, askToken, db, clock } = await aliceWithTotp(t);
  const confirming = app.totp.generate({ timestamp: (await db('totp').first()).last_step * STEP });
  t.is((await askToken(confirming)).status, 401);
  clock.advance(5 * STEP);
  const code = app.nextCode();
  t.is((await askToken(code)).status, 200);
  t.is((await askToken(code)).status, 401);
  t.is((await askToken(app.code(-1))).status, 401);
});

test('the same code sent twice at once succeeds once, on two servers too', async (t) => {
  const first = await aliceWithTotp(t);
  const second = await startGatehouse(t, { beside: first });
  for (const code of [first.app.nextCode(), first.recoveryCodes[0]]) {
    const replies = await Promise.all([first, first, second].map((server) => first.askToken(code, undefined, server)));
    t.deepEqual(replies.map(({ status }) => status).sort(), [200, 401, 401]);
  }
});

test('wrong codes count toward the limit on guessing, and starting again does not clear the count', async (t) => {
  const { app, newBrowser, clock, audit } = await aliceWithTotp(t);
  const tryCode = async (code) => {
    const { browser, page } = await givePassword(newBrowser(), ALICE);
    return browser.submit(page, { code });
  };
  for (let wrong = 0; wrong < 9; wrong++) t.is((await tryCode(app.wrongCode())).status, 401);
  t.is((await tryCode(app.nextCode())).location, '/dashboard');

  const { browser, page } = await givePassword(newBrowser(), ALICE);
  t.is((await browser.submit(page, { code: 'not-a-recovery-code' })).status, 401);
  const limited = await browser.submit(page, { code: app.nextCode() });
  t.is(limited.status, 429);
  t.true(Number(limited.headers['retry-after']) > 0);
  t.is((await givePassword(newBrowser(), ALICE)).page.status, 429);
  t.like((await audit('sign_in.refused'))[0], { target: ALICE, count: 10, detail: { reason: 'wrong_code' } });

  clock.advance(15 * MINUTE);
  t.is((await tryCode(app.nextCode())).location, '/dashboard');
});

test('20 wrong codes from anywhere stop TOTP for an hour from the last, but no recovery code or passkey', async (t) => {
  const { app, alice, browser, recoveryCodes, askToken, clock } = await aliceWithTotp(t);
  const { authenticator } = await addPasskey(alice);
  for (let wrong = 1; wrong < 20; wrong++) t.is((await askToken(app.wrongCode(), `198.51.100.${wrong}`)).status, 401);
  t.is((await askToken(app.nextCode())).status, 200);
  clock.advance(2 * HOUR);
  t.is((await askToken(app.wrongCode())).status, 401);

  const stopped = await askToken(app.code());
  t.like(stopped, { status: 429, json: { code: 'rate_limited' } });
  t.regex(stopped.json.detail, /60 minutes\. Recovery codes and passkeys still work/);
  t.is((await askToken(recoveryCodes[0])).status, 200);
  const { page } = await givePassword(browser, ALICE);
  t.is((await passkeyButton(browser, page).press(authenticator)).location, '/dashboard');

  clock.advance(59 * MINUTE);
  t.is((await askToken(app.code())).status, 429);
  clock.advance(MINUTE);
  t.is((await askToken(app.wrongCode())).status, 401);
  t.is((await askToken(app.code())).status, 200);
});

test('a recovery code works once, in any letter case and spacing, and for its owner alone', async (t) => {
  const { browser, recoveryCodes, askToken, signedIn, clock } = await aliceWithTotp(t);
  const bobs = await addTotp((await signedIn('bob@example.com')).browser, clock);
  t.is((await askToken(bobs.recoveryCodes[0])).status, 401);

  const { page } = await givePassword(browser, ALICE);
  const copied = recoveryCodes[0].toUpperCase().replaceAll('-', ' ').replaceAll('0', 'O').replaceAll('1', 'l');
  t.is((await browser.submit(page, { code: copied })).location, '/dashboard');
  t.is((await askToken(recoveryCodes[0])).status, 401);
  for (const code of recoveryCodes.slice(1)) t.is((await askToken(code)).status, 200);
});

test('new recovery codes need the password, and replace the old ones', async (t) => {
  const { alice, recoveryCodes, askToken } = await aliceWithTotp(t);
  const page = await alice.get('/account/recovery-codes');
  t.deepEqual(recoveryCodesIn(await alice.submit(page, { current_password: 'wrong' })), []);
  const renewed = recoveryCodesIn(await alice.submit(page, { current_password: PASSWORD }));
  t.is(renewed.length, 10);
  t.is((await askToken(recoveryCodes[0])).status, 401);
  t.is((await askToken(renewed[0])).status, 200);
});

test('a new app replaces the old one only once it is confirmed', async (t) => {
  const { alice, app, askToken, clock } = await aliceWithTotp(t);
  t.regex(wordsOf(await alice.get('/account/totp')), /Replace your authenticator app/);
  t.is((await askToken(app.nextCode())).status, 200);
  const replacement = await addTotp(alice, clock);
  t.is((await askToken(app.nextCode())).status, 401);
  t.is((await askToken(replacement.app.nextCode())).status, 200);
});

test('removing the app needs the password, and takes the recovery codes with it', async (t) => {
  const { alice, askToken, db } = await aliceWithTotp(t);
  const page = await alice.get('/account/totp/remove');
  t.is((await alice.submit(page, { current_password: 'wrong' })).status, 403);
  t.is((await askToken()).status, 401);
  t.is((await alice.submit(page, { current_password: PASSWORD })).location, '/account');
  t.is((await askToken()).status, 200);
  t.deepEqual(await db('recovery_codes'), []);
  t.is((await alice.get('/account/recovery-codes')).status, 404);
});

test('a seed stored under another key refuses every code and logs why, while recovery codes work', async (t) => {
  const { app, recoveryCodes, askToken, services, logs } = await aliceWithTotp(t);
  const encrypted = await createCipher('another key').encrypt(app.seed);
  await services.db.write(async (tx) => tx('totp').update({ sealed_seed: encrypted }));
  const refused = await askToken(app.nextCode());
  t.is(refused.status, 401);
  t.regex(refused.json.detail, /no longer check codes/);
  t.true(logs.some(({ msg }) => /TOTP seed.*ENCRYPTION_KEY/.test(msg)));
  t.is((await askToken()).status, 401);
  t.is((await askToken(recoveryCodes[0])).status, 200);
});
