import test from 'ava';
import { send } from '../support/browser.ts';
import { checkPage, openChromium } from '../support/chromium.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';
import { PROXIES, startBehind } from '../support/proxies.ts';
import { FETCH, startWay } from '../support/ways.ts';

function appPage(req, res, headers = {}) {
  res
    .writeHead(200, { 'content-type': 'text/html', 'cache-control': 'no-store', ...headers })
    .end(`<link rel="icon" href="data:,"><h1>${req.headers['remote-user']}</h1>`);
}

/** Reads the header once, and from then on trusts a cookie, as Miniflux does. */
function trustingPage(attributes) {
  return (req, res) => {
    const who = /(?:^|; )who=([^;]+)/.exec(req.headers.cookie)?.[1] ?? req.headers['remote-user'];
    appPage({ headers: { 'remote-user': who } }, res, { 'set-cookie': `who=${who}; ${attributes}; HttpOnly` });
  };
}

async function signIn(page, email) {
  await page.getByRole('link', { name: 'Sign in with Email & Password' }).click();
  await page.getByLabel('Email').fill(email);
  await page.getByLabel('Password', { exact: true }).fill(PASSWORD);
  await page.getByRole('button', { name: 'Sign in', exact: true }).click();
}

const whoIsShown = (page) => page.getByRole('heading', { name: '@' }).textContent();

async function comeBackAs(page, url, email) {
  await page.goto(new URL('/_gatehouse/logout', url).href);
  await page.getByRole('button', { name: 'Sign out' }).click();
  await page.waitForURL('**/login');
  await page.goto(url);
  await signIn(page, email);
  return whoIsShown(page);
}

const stored = (page) =>
  page.evaluate(async () => [localStorage.getItem('token'), (await indexedDB.databases()).map(({ name }) => name)]);

const store = (page) =>
  page.evaluate(() => {
    localStorage.setItem('token', 'kept');
    return new Promise((resolve) => {
      indexedDB.open('notes').onsuccess = ({ target }) => resolve(target.result.close());
    });
  });

for (const proxy of Object.keys(PROXIES)) {
  test.serial(
    `${proxy}: a fragment survives sign-in, three tabs open together, and a new person starts clean`,
    async (t) => {
      const tabs = ['/one', '/two', '/three'];
      const routes = {
        '/app/feeds': trustingPage('Path=/app'),
        '/wide': trustingPage('Path=/; Domain=ops.two.test'),
        ...Object.fromEntries(tabs.map((path) => [path, (req, res) => appPage(req, res)])),
      };
      const gate = await startBehind(t, proxy, { routes });
      for (const email of ['ada@example.com', 'bob@example.com']) await gate.addUser(email);
      const { page, context, errors } = await openChromium(t);
      const board = `${gate.wiki}/app/feeds#/board/7?a=%20b`;

      await page.goto(board);
      await signIn(page, 'ada@example.com');
      t.is(await whoIsShown(page), 'ada@example.com');
      t.is(page.url(), board);

      const opened = await Promise.all(tabs.map(() => context.newPage()));
      await Promise.all(opened.map((tab, index) => tab.goto(gate.ops + tabs[index])));
      for (const [index, tab] of opened.entries())
        t.deepEqual([tab.url(), await whoIsShown(tab)], [gate.ops + tabs[index], 'ada@example.com']);
      await opened[0].goto(`${gate.ops}/wide`);
      await Promise.all(opened.map((tab) => tab.close()));

      await store(page);
      await context.addCookies([
        { name: 'sibling', value: '1', domain: '.one.test', path: '/' },
        { name: 'CF_AppSession', value: '1', url: gate.wiki },
      ]);
      t.is(await comeBackAs(page, board, 'ada@example.com'), 'ada@example.com');
      t.deepEqual(await stored(page), ['kept', ['notes']]);

      t.is(await comeBackAs(page, board, 'bob@example.com'), 'bob@example.com');
      t.is(page.url(), board);
      t.deepEqual(await stored(page), [null, []]);
      const names = (await context.cookies(gate.wiki)).map(({ name }) => name);
      t.true(names.includes('sibling') && names.includes('CF_AppSession'));
      await page.goto(`${gate.ops}/wide`);
      t.is(await whoIsShown(page), 'bob@example.com');
      t.deepEqual(
        errors.filter((error) => !/^Clear-Site-Data.*insecure origins/.test(error)),
        [],
      );
    },
  );
}

test.serial(
  "in a secure context, another person's assertion clears the app's storage on the first request",
  async (t) => {
    const gate = await startWay(t, 'proxy', {
      cloudflare: true,
      hosts: ['wiki.localhost', 'ops.localhost'],
      routes: { '/': trustingPage('Path=/') },
    });
    const { page, context } = await openChromium(t);
    const openAs = async (email, url = gate.wiki) => {
      await context.setExtraHTTPHeaders(await gate.edge.headersFor(email));
      t.is((await page.goto(url)).request().redirectedFrom(), null);
      return whoIsShown(page);
    };
    for (const url of [gate.ops, gate.wiki]) {
      await openAs('ada@example.com', url);
      await store(page);
    }
    t.is(await openAs('bob@example.com'), 'bob@example.com');
    t.deepEqual(await stored(page), [null, []]);
    await openAs('ada@example.com', gate.ops);
    t.deepEqual(await stored(page), ['kept', ['notes']]);
  },
);

for (const [way, site] of [
  ['proxy', 'one.test'],
  ['forward', 'one.localhost'],
]) {
  test.serial(
    `${way}: a page calls another app after one sign-in, and reads a 401 once the session has ended`,
    async (t) => {
      const api = (req, res) =>
        res
          .writeHead(200, {
            'access-control-allow-origin': req.headers.origin,
            'access-control-allow-credentials': 'true',
            'access-control-allow-methods': 'PUT',
          })
          .end(req.headers['remote-user']);
      const gate = await startWay(t, way, {
        hosts: [`front.${site}`, `api.${site}`],
        apps: ({ wiki }) => ({ ops: { cors_origins: [wiki] } }),
        routes: { '/board': (req, res) => appPage(req, res), '/api': api },
      });
      await gate.addUser('ada@example.com');
      const { page } = await openChromium(t);
      await page.goto(`${gate.wiki}/board#7`);
      await signIn(page, 'ada@example.com');
      await whoIsShown(page);
      t.is(page.url(), `${gate.wiki}/board#7`);

      const call = (url, options) =>
        page.evaluate(
          async ([target, init]) => {
            const reply = await fetch(target, { credentials: 'include', ...init });
            return reply.ok ? reply.text() : reply.status;
          },
          [url, options],
        );
      t.is(await call(`${gate.ops}/api`, { method: 'PUT' }), 'ada@example.com');
      gate.clock.advance(25 * 60 * 60 * 1000);
      t.is(await call(`${gate.ops}/api`, { method: 'PUT' }), 401);
      t.is(await call('/board', { headers: { accept: 'text/html' } }), 401);
    },
  );
}

test.serial('without script a change of person still ends on the page', async (t) => {
  const standingStill = (_req, res) =>
    res
      .writeHead(200, { 'content-type': 'text/html' })
      .end(gate.services.templates.render('gate/onward.njk', { url: '/' }).replace(/<(no)?script.*/g, ''));
  const gate = await startWay(t, 'proxy', { routes: { '/feeds': trustingPage('Path=/'), '/public': standingStill } });
  for (const email of ['ada@example.com', 'bob@example.com']) await gate.addUser(email);
  const { page, browser } = await openChromium(t, { javaScriptEnabled: false });
  await page.goto(`${gate.wiki}/feeds`);
  await signIn(page, 'ada@example.com');
  await whoIsShown(page);
  t.is(await comeBackAs(page, `${gate.wiki}/feeds`, 'bob@example.com'), 'bob@example.com');

  const still = await browser.newPage();
  await still.goto(`${gate.wiki}/public`);
  await checkPage(t, still, 'onward');
});

test.serial('a mailed link that is opened in another browser ends on the page, with its fragment', async (t) => {
  const mailbox = await startMailbox(t);
  const gate = await startWay(t, 'proxy', { env: mailbox.env, routes: { '/plan': (req, res) => appPage(req, res) } });
  await gate.addUser('ada@example.com');
  const { page, browser } = await openChromium(t);
  await page.goto(`${gate.wiki}/plan#/week/2`);
  await page.getByRole('link', { name: 'Sign in with Email Link' }).click();
  await page.getByLabel('Email address').fill('ada@example.com');
  await page.getByLabel('Email address').press('Enter');

  const phone = await browser.newPage();
  await phone.goto(linkIn(await mailbox.next()));
  await phone.getByRole('button').click();
  t.deepEqual([await whoIsShown(phone), phone.url()], ['ada@example.com', `${gate.wiki}/plan#/week/2`]);
});

for (const proxy of ['nginx', 'Caddy']) {
  test.serial(
    `${proxy}: a change of assertion, a preflight and a final dot get the same answers as at the checks`,
    async (t) => {
      const origin = 'https://front.test';
      const gate = await startBehind(t, proxy, { cloudflare: true, apps: { wiki: { cors_origins: [origin] } } });
      const { browser, wiki, wikiApp } = gate;
      const [ada, bob] = [await gate.edge.headersFor('ada@example.com'), await gate.edge.headersFor('bob@example.com')];
      t.is((await browser.get(`${wiki}/`, ada)).status, 200);
      browser.jarFor(wiki).set('session', 'left-behind');
      t.is((await browser.open(`${wiki}/a`, bob)).json.headers['remote-user'], 'bob@example.com');
      browser.jarFor(wiki).set('session', 'left-behind');
      t.like(await browser.get(`${wiki}/a`, { ...ada, ...FETCH }), {
        status: 401,
        headers: { 'clear-site-data': '"storage"' },
      });
      t.is((await browser.get(`${wiki}/a`, { ...ada, ...FETCH })).status, 200);
      t.notRegex(JSON.stringify(wikiApp.seen), /left-behind|gatehouse_/);

      const preflight = (more) =>
        send(`${wiki}/a`, { method: 'OPTIONS', headers: { origin, 'access-control-request-method': 'PUT', ...more } });
      t.is((await preflight()).status, 200);
      t.is((await preflight({ origin: 'https://evil.test' })).status, 401);
      t.like(await send(`${wiki}/a`, { headers: { origin } }), {
        status: 401,
        headers: { 'access-control-allow-origin': origin },
      });
      // Caddy takes a name with a final dot for none of its sites, and answers with an empty page of its own.
      const dotted = await send(`${wiki.replace('.test', '.test.')}/login`, { headers: ada });
      t.is(dotted.json?.url ?? dotted.text, proxy === 'nginx' ? '/login' : '');
    },
  );
}
