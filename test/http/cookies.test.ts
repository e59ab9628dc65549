import test from 'ava';
import { SignJWT } from 'jose';
import { startGate } from '../support/apps.ts';
import { send } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { startWithProvider } from '../support/provider.ts';

const HTTPS = { 'x-forwarded-proto': 'https' };
const BROWSER = { 'sec-fetch-site': 'same-origin' };
const OLD_SAFARI = { 'user-agent': 'Mozilla/5.0 (iPhone) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/15.0' };

const jarOf = (browser) => [...browser.cookies].map((pair) => pair.join('=')).join('; ');

async function startWithTwo(t, headers = {}) {
  const { addUser, signIn, newBrowser, url } = await startGatehouse(t);
  const people = [];
  for (const email of ['bob@example.com', 'eve@example.com']) {
    await addUser(email);
    people.push(await signIn(email, newBrowser(headers)));
  }
  const whoIs = async (cookie, more = {}) =>
    (await send(`${url}/auth/me`, { headers: { ...headers, ...more, cookie } })).json.email;
  return { bob: people[0], planted: `access_token=${people[1].cookies.get('access_token')}`, whoIs };
}

for (const [scheme, headers] of Object.entries({ HTTP: {}, HTTPS })) {
  test(`over ${scheme}, our access_token is found among other apps'`, async (t) => {
    const { bob, whoIs } = await startWithTwo(t, headers);
    const foreign = await new SignJWT({ sub: 'x' }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.alloc(32));
    for (const value of ['another-apps', '', foreign, 'x'.repeat(4000)]) {
      const others = Array(value.length > 1000 ? 2 : 40)
        .fill(`access_token=${value}`)
        .join('; ');
      t.is(await whoIs(`${others}; ${jarOf(bob)}`, BROWSER), 'bob@example.com');
      t.is(await whoIs(`${jarOf(bob)}; ${others}`, BROWSER), 'bob@example.com');
    }
  });
}

test("over HTTP, two people's live sessions in one browser name nobody", async (t) => {
  const { bob, planted, whoIs } = await startWithTwo(t);
  t.is(await whoIs(`${planted}; ${jarOf(bob)}`), undefined);
});

test('over HTTPS, a planted access_token signs no browser in, and still works alone for a script', async (t) => {
  const { bob, planted, whoIs } = await startWithTwo(t, HTTPS);
  for (const browser of [BROWSER, OLD_SAFARI]) {
    t.is(await whoIs(planted, browser), undefined);
    t.is(await whoIs(`${planted}; ${jarOf(bob)}`, browser), 'bob@example.com');
    t.is(await whoIs(`${jarOf(bob)}; ${planted}`, browser), 'bob@example.com');
    t.is(
      await whoIs(`${planted}; __Host-gatehouse_session=${bob.cookies.get('__Host-gatehouse_session')}`, browser),
      undefined,
    );
  }
  t.is(await whoIs(planted, { 'user-agent': 'curl/8.5.0' }), 'eve@example.com');
  // What Node's fetch and PowerShell send.
  t.is(
    await whoIs(planted, { 'sec-fetch-mode': 'cors', 'user-agent': 'Mozilla/5.0 (Windows NT 10.0) PowerShell/7.4' }),
    'eve@example.com',
  );

  await bob.submit(await bob.get('/logout'));
  t.false(bob.cookies.has('__Host-gatehouse_session'));
});

test("over HTTPS, a planted state does not let a browser finish someone else's sign-in", async (t) => {
  const { newBrowser, url, audit } = await startWithProvider(t);
  const eve = newBrowser();
  const state = new URL((await eve.get('/auth/oidc/login')).location).searchParams.get('state');
  await send(`${url}/auth/oidc/callback?state=${state}&code=x`, { headers: { ...HTTPS, cookie: jarOf(eve) } });
  t.like(await audit('sign_in.refused'), [{ detail: { reason: 'attempt_expired' } }]);
});

test("an app's cookie is found behind another of its name", async (t) => {
  const { wiki, signedIn } = await startGate(t);
  const { browser } = await signedIn('bob@example.com');
  await browser.open(`${wiki}/`);
  const cookie = `gatehouse_app=other; gatehouse_app=${browser.jarFor(wiki).get('gatehouse_app')}`;
  t.is((await send(`${wiki}/`, { headers: { cookie } })).json.headers['remote-user'], 'bob@example.com');
});
