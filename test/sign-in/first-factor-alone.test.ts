import test from 'ava';
import { appCookieName as cookieNameOf } from '../../server/gate/check/credentials.ts';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { startGate } from '../support/apps.ts';
import { addPasskey } from '../support/authenticator.ts';
import { bearer, send } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';
import { addTotp } from '../support/totp.ts';

const ALICE = 'alice@example.com';
const SETUP_TOKEN = 'a-setup-token-that-is-long-enough-to-be-taken';
const FIRST_ADMIN = { token: SETUP_TOKEN, email: ALICE, password: PASSWORD };

/** Alice has the factor that `enrol` adds, and no session. Setup is still open. */
async function start(t, enrol = addTotp) {
  const mailbox = await startMailbox(t);
  const gate = await startGate(t, { env: { ...mailbox.env, BOOTSTRAP_TOKEN: SETUP_TOKEN } });
  const { user, browser } = await gate.signedIn(ALICE);
  const factor = await enrol(browser, gate.clock);
  await mailbox.next();
  await browser.submit(await browser.get('/logout'));
  return { ...gate, ...factor, user, mailbox };
}

const fill = async (browser, path, fields) => browser.submit(await browser.get(path), fields);

async function mailedLink({ browser, mailbox }, path) {
  await fill(browser, path, { email: ALICE });
  return linkIn(await mailbox.next());
}

const WAYS_IN = {
  'a password': ({ browser }) => fill(browser, '/login/password', { email: ALICE, password: PASSWORD }),
  'a sign-in link': async (gate) => fill(gate.browser, await mailedLink(gate, '/login/email')),
  'a reset link': async (gate) => fill(gate.browser, await mailedLink(gate, '/login/reset'), { password: PASSWORD }),
  async 'an invitation'({ browser, services, user }) {
    const { url } = await issuePasswordLink(services, {}, user.id, 'invitation');
    return fill(browser, url, { password: PASSWORD });
  },
  setup: ({ browser }) => fill(browser, '/setup', FIRST_ADMIN),
};

const appCookieName = ({ services }) => cookieNameOf(services.apps.current.all[0]);

/** The statuses that these cookies get from the built-in proxy, nginx's check and the forward check. */
async function gateAnswers({ url, wiki }, cookies) {
  const cookie = cookies.map((pair) => pair.join('=')).join('; ');
  const replies = await Promise.all([
    send(`${wiki}/page`, { headers: { cookie } }),
    send(`${url}/auth/verify/nginx`, { headers: { cookie, 'x-original-url': `${wiki}/page` } }),
    send(`${url}/auth/verify/forward`, {
      headers: { cookie, 'x-forwarded-host': new URL(wiki).host, 'x-forwarded-uri': '/page' },
    }),
  ]);
  return replies.map(({ status }) => status);
}

async function isShutOut(t, gate) {
  const { browser, newBrowser, wiki, upstream, db, url } = gate;
  t.deepEqual(await db('sessions'), []);
  t.false(browser.cookies.has('access_token'));
  t.is(await browser.whoAmI(), undefined);
  for (const path of ['/dashboard', '/account', '/account/totp', '/account/passkeys/new', '/tokens', '/admin/users']) {
    t.regex((await browser.get(path)).location, /^\/login\?next=/);
  }
  t.is((await browser.api('POST', '/auth/tokens', { name: 'script' })).status, 401);
  t.is((await browser.api('GET', '/api/users')).status, 401);
  for (const value of browser.cookies.values()) {
    t.is(await newBrowser(bearer(value)).whoAmI(), undefined);
    t.is(await newBrowser({ cookie: `access_token=${value}` }).whoAmI(), undefined);
  }

  const handOff = await browser.get((await browser.get(`${wiki}/_gatehouse/start`)).location);
  t.true(handOff.url.startsWith(`${url}/auth/gate?`));
  t.regex(handOff.location, /^\/login\?next=%2Fauth%2Fgate/);
  t.true((await browser.open(`${wiki}/page`)).url.startsWith(`${url}/login?`));

  // Whatever the browser holds, under its own name and under that of the app's cookie.
  const held = [...browser.cookies, ...browser.jarFor(wiki)];
  t.deepEqual(await gateAnswers(gate, held), [401, 401, 401]);
  for (const [, value] of held) t.deepEqual(await gateAnswers(gate, [[appCookieName(gate), value]]), [401, 401, 401]);
  t.deepEqual(upstream.seen, []);
}

for (const [factor, enrol] of [
  ['TOTP', addTotp],
  ['a passkey', (browser) => addPasskey(browser)],
]) {
  for (const [way, giveFirstFactor] of Object.entries(WAYS_IN)) {
    test(`for a person with ${factor}, ${way} alone opens no page, API or app`, async (t) => {
      const gate = await start(t, enrol);
      const { browser, app, recoveryCodes, wiki } = gate;
      t.is((await giveFirstFactor(gate)).location, '/login/second-factor');
      await isShutOut(t, gate);

      const code = app ? app.nextCode() : recoveryCodes[0];
      t.is((await fill(browser, '/login/second-factor', { code })).location, '/dashboard');
      t.is((await browser.open(`${wiki}/page`)).json.headers['remote-user'], ALICE);
      const appCookie = [appCookieName(gate), browser.jarFor(wiki).get(appCookieName(gate))];
      t.deepEqual(await gateAnswers(gate, [appCookie]), [200, 200, 200]);
    });
  }
}

test('a sign-in that an app began waits for the code, and then ends at that app', async (t) => {
  const gate = await start(t);
  const { browser, app, wiki } = gate;
  const login = await browser.open(`${wiki}/page?a=1`);
  const form = await browser.get(`/login/password${new URL(login.url).search}`);
  const question = await browser.follow(browser.submit(form, { email: ALICE, password: PASSWORD }));
  await isShutOut(t, gate);

  const arrival = await browser.follow(browser.submit(question, { code: app.nextCode() }));
  t.like(arrival.json, { url: '/page?a=1', headers: { 'remote-user': ALICE } });
});

for (const path of ['/auth/token', '/auth/bootstrap']) {
  test(`for a person with TOTP, ${path} gives no token without a code`, async (t) => {
    const gate = await start(t);
    const reply = await gate.browser.api('POST', path, { ...FIRST_ADMIN, secondFactorPassed: true });
    t.like(reply, { status: 401, json: { code: 'second_factor_required' } });
    await isShutOut(t, gate);
  });

  test(`${path} gives a token with a code`, async (t) => {
    const { browser, app } = await start(t);
    const { json } = await browser.api('POST', path, { ...FIRST_ADMIN, code: app.nextCode() });
    t.is(await browser.whoAmI(bearer(json.access_token)), ALICE);
  });
}
