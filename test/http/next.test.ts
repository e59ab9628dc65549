import test from 'ava';
import fc from 'fast-check';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';

const BOB = { email: 'bob@example.com', password: PASSWORD };

/** `leadsTo` is where the login page sends a signed-in browser that names this `next`. */
async function startSignedIn(t) {
  const gatehouse = await startGatehouse(t);
  const { browser } = await gatehouse.signedIn(BOB.email);
  const leadsTo = async (next) => (await browser.get(`/login?next=${encodeURIComponent(next)}`)).location;
  return { ...gatehouse, browser, leadsTo };
}

test('a page keeps its exact query through the login page, a mistyped password and the sign-in', async (t) => {
  const { browser, addUser } = await startGatehouse(t);
  await addUser(BOB.email);
  const wanted = '/account?a=1&b=x%26y+z&c=%C5%BE&back=https://example.com//x';

  const [button] = /\/login\/password[^"]*/.exec((await browser.open(wanted)).text);
  const form = await browser.get(button);
  const again = await browser.submit(form, { ...BOB, password: 'mistyped' });
  t.is((await browser.submit(again, BOB)).location, wanted);
});

test('whatever a browser could read as another origin, and the sign-out, becomes the dashboard', async (t) => {
  const { browser, leadsTo, url } = await startSignedIn(t);
  for (const next of [
    'https://evil.example',
    `${url}/account`,
    '//evil.example',
    '///evil.example',
    '/\\evil.example',
    '\\/evil.example',
    '/\t/evil.example',
    '/\n/evil.example',
    ' //evil.example',
    '/.//evil.example',
    '/a/%2e%2e//evil.example',
    'javascript:alert(1)',
    'evil.example',
    '/account\r\nSet-Cookie: a=b',
    '/logout',
    '/logout?x=1',
    '/account/../logout',
  ]) {
    t.is(await leadsTo(next), '/dashboard', JSON.stringify(next));
  }
  t.is((await browser.get('/login?next=/account&next=/tokens')).location, '/dashboard');
  const form = await browser.get('/login/password?next=/account');
  t.is((await browser.submit(form, { ...BOB, next: '//evil.example' })).location, '/dashboard');
});

test('next may have 8,192 characters and no more', async (t) => {
  const { leadsTo } = await startSignedIn(t);
  const longest = '/account?q='.padEnd(8192, '&');
  t.is(await leadsTo(longest), longest);
  t.is(await leadsTo(`${longest}&`), '/dashboard');
});

test('no next leads off this server, and a plain path arrives unchanged', async (t) => {
  const { leadsTo, url } = await startSignedIn(t);
  const sign = fc.constantFrom(...'\\.?#@:; \t\n\0%／。é', '%2f', '%5c', 'http:');
  const word = fc.constantFrom('', '.', '..', '%2e', 'logout', 'evil.example');
  const segment = fc.oneof({ arbitrary: word, weight: 2 }, fc.string({ unit: sign, maxLength: 2 }));
  const staysHere = fc.asyncProperty(fc.array(segment, { maxLength: 4 }), async (segments) => {
    const { origin, pathname } = new URL(await leadsTo(`/${segments.join('/')}`), url);
    t.is(origin, url);
    t.notRegex(pathname, /^\/(\/|logout$)/);
  });
  await fc.assert(staysHere, { seed: 8, numRuns: 400 });

  const unchanged = fc.asyncProperty(fc.webPath(), fc.webQueryParameters(), async (path, query) => {
    t.is(await leadsTo(`/app${path}?${query}`), `/app${path}?${query}`);
  });
  await fc.assert(unchanged, { seed: 8, numRuns: 50 });
});
