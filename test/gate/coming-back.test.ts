import test from 'ava';
import { startGate } from '../support/apps.ts';
import { send, wordsOf } from '../support/browser.ts';
import { DAY, MINUTE, PASSWORD } from '../support/gatehouse.ts';
import { NAVIGATION, startWay, WAYS } from '../support/ways.ts';

/** Follows redirects by hand, up to the first address that holds `part`. */
async function upTo(browser, url, part) {
  let at = url;
  while (!at.includes(part)) at = new URL((await browser.get(at)).location, at).href;
  return at;
}

async function signInAt(browser, login, email) {
  const form = await browser.get(/href="(\/login\/password[^"]*)"/.exec(login.text)[1]);
  return browser.follow(browser.submit(form, { email, password: PASSWORD }));
}

for (const way of WAYS) {
  test(`${way}: three tabs that open an app together each end on their own page`, async (t) => {
    const { signedIn, wiki } = await startWay(t, way);
    const { browser } = await signedIn('ada@example.com');
    const pages = ['/one', '/two?x=1', '/three'];
    const starts = await Promise.all(pages.map((page) => upTo(browser, wiki + page, '/_gatehouse/start')));
    // All three leave before any has its nonce.
    const begun = await Promise.all(starts.map((url) => browser.get(url)));
    const ends = await Promise.all(begun.map((reply) => browser.follow(reply)));
    t.deepEqual(
      ends.map(({ json }) => json?.url),
      pages,
    );
  });

  test(`${way}: a sign-in that is finished in another browser ends on the page there, and opens nothing here`, async (t) => {
    const { addUser, browser, newBrowser, wiki } = await startWay(t, way);
    await addUser('ada@example.com');
    const login = await browser.open(`${wiki}/plan?week=2`);
    const other = newBrowser();
    t.is((await signInAt(other, await other.get(login.url), 'ada@example.com')).json.url, '/plan?week=2');
    t.is((await browser.api('GET', `${wiki}/plan`)).status, 401);
  });

  test(`${way}: a host name with a final dot is the app, and never Gatehouse's own pages`, async (t) => {
    const { signedIn, wiki } = await startWay(t, way);
    const dotted = wiki.replace('.test', '.test.');
    t.is((await send(`${dotted}/login`)).status, 401);
    t.is((await send(`${dotted}/public`)).json.url, '/public');
    t.is((await (await signedIn('ada@example.com')).browser.open(`${dotted}/plan`)).url, `${wiki}/plan`);
  });
}

test('every step of a hand-off leads to the page when it is opened again, or late', async (t) => {
  const { signedIn, signIn, clock, wiki } = await startGate(t);
  const { browser } = await signedIn('ada@example.com');
  const steps = [];
  for (const part of ['/start', '/auth/gate', '/callback', '/arrive'])
    steps.push(await upTo(browser, steps.at(-1) ?? `${wiki}/plan?a=%2F`, part));
  for (const step of steps) t.is((await browser.open(step)).json.url, '/plan?a=%2F', step);

  for (const wait of [2 * MINUTE, 2 * DAY]) {
    clock.advance(wait);
    await signIn('ada@example.com', browser);
    for (const step of steps.slice(0, 3)) {
      browser.jarFor(wiki).clear();
      t.is((await browser.open(step)).json.url, '/plan?a=%2F', step);
    }
  }
});

test('a browser that keeps no cookies at an app ends on a page that says so', async (t) => {
  const { signedIn, newBrowser, edge, wiki } = await startGate(t, { cloudflare: true });
  const forgetful = async (browser, url, keeps = []) => {
    let reply = { location: url };
    for (let hops = 0; reply.location && hops < 15; hops++) {
      for (const name of browser.jarFor(wiki).keys()) if (!keeps.includes(name)) browser.jarFor(wiki).delete(name);
      reply = await browser.get(reply.location);
    }
    return wordsOf(reply);
  };
  const { browser } = await signedIn('ada@example.com');
  t.regex(await forgetful(browser, `${wiki}/plan`), /refuses cookies from wiki\.one\.test.*Open wiki again/);
  t.regex(await forgetful(browser, `${wiki}/plan`, ['gatehouse_nonce']), /did not send back the cookie/);

  const asserted = newBrowser(await edge.headersFor('bob@example.com'));
  t.regex(await forgetful(asserted, `${wiki}/_gatehouse/start?next=/plan`), /did not send back the cookie/);
  t.is((await asserted.open(`${wiki}/_gatehouse/start?next=/plan`)).json.url, '/plan');
});

test('a proxy that hides cookies from the check ends on a page, and not in a loop', async (t) => {
  const { signedIn, wiki } = await startGate(t);
  const { browser } = await signedIn('ada@example.com');
  let reply = { location: `${wiki}/plan` };
  for (let hops = 0; reply.location && hops < 15; hops++) {
    const isChecked = reply.location === `${wiki}/plan`;
    reply = await (isChecked ? send(reply.location, { headers: NAVIGATION }) : browser.get(reply.location));
  }
  t.regex(wordsOf(reply), /already signed in to wiki.*does not pass cookies/);
});

test("Gatehouse's pages ask Cloudflare not to hide addresses, and a dead app's page is not a 502 there", async (t) => {
  const { signedIn, upstream, wiki, ops } = await startGate(t, { apps: { ops: { allow: { roles: ['admin'] } } } });
  const { browser } = await signedIn('ada@example.com');
  await upstream.close();
  for (const [url, status] of [
    ['/account', 200],
    ['/admin/users', 403],
    [`${ops}/`, 403],
    [`${ops}/_gatehouse/logout`, 200],
    [`${wiki}/`, 503],
  ]) {
    const page = await browser.open(url, { 'cf-ray': '1-LHR' });
    t.like(page, { status, headers: { 'cache-control': 'private, no-store, no-transform' } }, url);
  }
  t.is((await browser.get(`${wiki}/`)).status, 502);
});

test("no app's own name ends in a dot, so none can claim another host's spelling", async (t) => {
  await t.throwsAsync(startGate(t, { apps: { wiki: { url: 'http://localhost.' } } }), { message: /must be an origin/ });
});
