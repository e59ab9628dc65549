import { URI } from 'otpauth';
import { recoveryCodesIn } from './authenticator.ts';
import { unescapeHtml, wordsOf } from './browser.ts';
import { PASSWORD, SECOND } from './gatehouse.ts';

export const STEP = 30 * SECOND;

/** An authenticator app that has read the `otpauth://` link of a page. */
export function scan(page, clock) {
  const link = /href="(otpauth:[^"]*)"/.exec(page.text)?.[1];
  if (!link) throw new Error(`No otpauth link on ${page.url} (${page.status}): ${wordsOf(page)}`);
  const totp = URI.parse(unescapeHtml(link));
  const code = (steps = 0) => totp.generate({ timestamp: clock.now() + steps * STEP });
  return {
    totp,
    seed: totp.secret.base32,
    code,
    /** Moves the clock to the start of a step whose code is unspent, and returns that code. */
    nextCode() {
      clock.advance(STEP - (clock.now() % STEP));
      return code();
    },
    wrongCode: () => ['000000', '111111', '222222'].find((guess) => ![-1, 0, 1, 2].map(code).includes(guess)),
  };
}

/** Adds an authenticator app for whoever is signed in. */
export async function addTotp(browser, clock) {
  const page = await browser.get('/account/totp');
  const app = scan(page, clock);
  const spentCode = app.code();
  const reply = await browser.submit(page, { code: spentCode, current_password: PASSWORD });
  if (reply.status !== 200 && reply.location !== '/account') throw new Error(`TOTP was not added: ${wordsOf(reply)}`);
  return { app, spentCode, recoveryCodes: recoveryCodesIn(reply) };
}

/** Gives the right password, and returns the browser with the page that follows. */
export async function givePassword(browser, email, path = '/login/password') {
  const page = await browser.follow(browser.submit(await browser.get(path), { email, password: PASSWORD }));
  return { browser, page };
}
