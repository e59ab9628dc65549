import { randomUUID } from 'node:crypto';
import test from 'ava';
import { MINUTE } from '../../server/core/time.ts';
import { addPasskey, passkeyButton } from '../support/authenticator.ts';
import { bearer, send, wordsOf } from '../support/browser.ts';
import { startPanel } from '../support/panel.ts';
import { linkTo } from '../support/team.ts';
import { addTotp, scan } from '../support/totp.ts';
import { csrfTokenIn } from '../support/uploads.ts';

const ANN = 'ann@example.com';

async function startVault(t, keys = { second_factor: true }) {
  const panel = await startPanel(t, { cloudflare: true });
  const vault = await panel.addApp('vault', { title: 'Vault', ...keys });
  /** Each is another device, with an Access session of its own. */
  const arrive = async () => panel.newBrowser(await panel.edge.headersFor(ANN, { identity_nonce: randomUUID() }));
  return { ...panel, vault, arrive };
}

test('an Access arrival with no factor enrols one, and goes on to the page', async (t) => {
  const { vault, arrive, clock } = await startVault(t);
  const browser = await arrive();
  const asked = await browser.open(`${vault}/keys?a=1`);
  t.regex(wordsOf(asked), /Add a second factor .*Vault asks for a second factor/);
  const form = await browser.get(linkTo(asked, 'Add an authenticator app'));
  const codes = await browser.submit(form, { code: scan(form, clock).code() });
  t.is((await browser.open(linkTo(codes, 'I have saved them'))).json.url, '/keys?a=1');
});

test('a session shows a code once, and until then can neither open the app nor change a factor', async (t) => {
  const { vault, arrive, clock, audit } = await startVault(t);
  const { app } = await addTotp(await arrive(), clock);
  clock.advance(MINUTE);
  const browser = await arrive();
  const asked = await browser.open(`${vault}/keys`);
  t.like(await browser.api('POST', `${vault}/keys`, {}), { status: 403, json: { code: 'second_factor_required' } });
  for (const path of ['/account/totp', '/account/totp/remove', '/account/passkeys/new', '/account/recovery-codes']) {
    t.regex((await browser.get(path)).location, /^\/login\/step-up/);
    t.is((await browser.post(path, { _csrf: csrfTokenIn(asked) })).status, 403);
  }
  const early = (await browser.api('POST', '/auth/tokens', { name: 'early', app: 'vault' })).json.token;
  t.is((await browser.submit(asked, { code: app.wrongCode() })).status, 401);

  t.is((await browser.follow(browser.submit(asked, { code: app.nextCode() }))).json.url, '/keys');
  t.is((await audit('second_factor.shown')).length, 1);
  const late = (await browser.api('POST', '/auth/tokens', { name: 'late', app: 'vault' })).json.token;
  const statusOf = async (token) => (await send(`${vault}/`, { headers: bearer(token) })).status;
  t.deepEqual([await statusOf(early), await statusOf(late)], [403, 200]);
  clock.advance(MINUTE);
  t.regex(wordsOf(await (await arrive()).open(`${vault}/`)), /Confirm that it is you/);
});

test("a rule asks for a passkey under its path alone, and another's will not do", async (t) => {
  const { vault, arrive, clock, admin } = await startVault(t, { rules: [{ path: '/admin', second_factor: true }] });
  const [{ authenticator }, { authenticator: anothers }] = [await addPasskey(await arrive()), await addPasskey(admin)];
  clock.advance(MINUTE);
  const browser = await arrive();
  t.is((await browser.open(`${vault}/`)).json.url, '/');
  const button = passkeyButton(browser, await browser.open(`${vault}/admin`));
  t.regex(wordsOf(await browser.follow(button.press(anothers))), /not registered for this sign-in/);
  t.is((await browser.follow(button.press(authenticator))).json.url, '/admin');
});
