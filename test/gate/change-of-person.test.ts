import test from 'ava';
import { startGate } from '../support/apps.ts';
import { bearer, send, wordsOf } from '../support/browser.ts';
import { askCheck, CHECKS, FETCH, NAVIGATION, startWay, WAYS } from '../support/ways.ts';

const CLOUDFLARES = { CF_Authorization: 'a', CF_AppSession: 'b', __cf_bm: 'c', cf_clearance: 'd' };

/** Opens an address, and returns the last page with every reply on the way. */
async function visit(browser, url, headers = {}) {
  const replies = [await browser.get(url, headers)];
  while (replies.at(-1).location && replies.length < 15)
    replies.push(await browser.get(replies.at(-1).location, headers));
  return {
    page: replies.at(-1),
    hops: replies.length,
    cookies: replies.flatMap((reply) => reply.cookies),
    cleared: replies.flatMap((reply) => reply.headers['clear-site-data'] ?? []),
  };
}

function fill(jar, cookies) {
  for (const [name, value] of Object.entries(cookies)) jar.set(name, value);
}

for (const way of WAYS) {
  test(`${way}: after another person's sign-in an app gets none of the last one's cookies, and after their own, all`, async (t) => {
    const { signedIn, signIn, addUser, upstream, wiki, ops } = await startWay(t, way);
    const { browser } = await signedIn('ada@example.com');
    await addUser('bob@example.com');
    await browser.open(`${wiki}/`);
    fill(browser.jarFor(wiki), { session: 'ada-s', ...CLOUDFLARES });
    fill(browser.jarFor(ops), { session: 'elsewhere' });
    const becomes = async (email) => {
      await browser.submit(await browser.get(`${wiki}/_gatehouse/logout`));
      await signIn(email, browser);
      upstream.seen.length = 0;
      return visit(browser, `${wiki}/feeds`);
    };

    const same = await becomes('ada@example.com');
    t.regex(same.page.json.headers.cookie, /session=ada-s/);
    t.deepEqual(same.cleared, []);

    const other = await becomes('bob@example.com');
    t.like(other.page.json, { url: '/feeds', headers: { 'remote-user': 'bob@example.com' } });
    t.notRegex(JSON.stringify(upstream.seen), /ada-s/);
    t.deepEqual(other.cleared, ['"storage"']);
    t.notRegex(other.cookies.join(), /domain=/i);
    t.like(Object.fromEntries(browser.jarFor(wiki)), { session: undefined, ...CLOUDFLARES });
    t.is(browser.jarFor(ops).get('session'), 'elsewhere');

    browser.jarFor(wiki).set('session', 'bob-s');
    t.regex((await browser.get(`${wiki}/feeds`)).json.headers.cookie, /session=bob-s/);
  });

  test(`${way}: another person's assertion sheds the last one's cookies, and a first one opens the app at once`, async (t) => {
    const { browser, edge, upstream, wiki } = await startWay(t, way, { cloudflare: true });
    const [ada, bob] = [await edge.headersFor('ada@example.com'), await edge.headersFor('bob@example.com')];
    browser.jarFor(wiki).set('session', 'ada-s');
    t.is((await browser.get(`${wiki}/`, ada)).status, 200);
    const renewed = await browser.get(`${wiki}/`, await edge.headersFor('ada@example.com', { nonce: 'new' }));
    t.regex(renewed.json.headers.cookie, /session=ada-s/);

    upstream.seen.length = 0;
    const { page, cleared, cookies, hops } = await visit(browser, `${wiki}/app/feeds`, bob);
    t.like(page.json, { url: '/app/feeds', headers: { 'remote-user': 'bob@example.com' } });
    t.is(hops, way === 'proxy' ? 1 : 4);
    t.notRegex(JSON.stringify(upstream.seen), /ada-s/);
    t.deepEqual(cleared, ['"storage"']);
    for (const path of ['/', '/app', '/app/']) t.true(cookies.includes(`session=; Path=${path}; Max-Age=0`), path);

    browser.jarFor(wiki).set('session', 'bob-s');
    const byScript = await browser.get(`${wiki}/api`, { ...ada, ...FETCH });
    t.like(byScript, { status: way === 'proxy' ? 200 : 401, headers: { 'clear-site-data': '"storage"' } });
    t.is((await browser.get(`${wiki}/api`, { ...ada, ...FETCH })).status, 200);
    t.notRegex(JSON.stringify(upstream.seen), /bob-s/);
  });
}

test('what an app sets for the new person stays, and a cookie under another path or domain is found by its note', async (t) => {
  const own = ['root=1; Path=/', 'admin=1; Path=/admin; Max-Age=60', 'wide=1; Path=/; Domain=one.test', 'near=1'];
  const sets = (lines) => (_req, res) => res.writeHead(200, { 'set-cookie': lines }).end();
  const { browser, edge, wiki } = await startGate(t, {
    cloudflare: true,
    routes: { '/in/login': sets(own), '/again': sets('root=2; Path=/') },
  });
  const ada = await edge.headersFor('ada@example.com');
  const { cookies } = await browser.get(`${wiki}/in/login`, ada);
  t.deepEqual(cookies.slice(0, 4), own);
  t.regex(cookies[4], /^gatehouse_note_.*; Path=\/; Max-Age=60; HttpOnly/);
  t.is((await browser.get(`${wiki}/`, ada)).json.headers.cookie, 'root=1; admin=1; wide=1; near=1');

  const changed = await browser.get(`${wiki}/again`, await edge.headersFor('bob@example.com'));
  for (const line of ['admin=; Path=/admin', 'wide=; Path=/; Domain=one.test', 'near=; Path=/in'])
    t.true(changed.cookies.includes(`${line}; Max-Age=0`), line);
  t.deepEqual([...browser.jarFor(wiki).keys()].sort(), ['gatehouse_person', 'root']);
  t.is(browser.jarFor(wiki).get('root'), '2');
});

test('a token, a stranger and a link to the switch change no person', async (t) => {
  const { signedIn, addUser, tokenFor, wiki } = await startGate(t);
  const { browser } = await signedIn('ada@example.com');
  await browser.open(`${wiki}/`);
  const jar = browser.jarFor(wiki).set('session', 'ada-s');
  const token = await tokenFor(await addUser('bob@example.com'), 'wiki');
  t.deepEqual((await browser.get(`${wiki}/`, bearer(token))).cookies, []);
  for (const to of [jar.get('gatehouse_person'), 'other'])
    t.deepEqual((await visit(browser, `${wiki}/_gatehouse/switch?next=/&to=${to}&cookies=session`)).cookies, []);
  jar.delete('gatehouse_app');
  t.deepEqual((await browser.get(`${wiki}/public`)).cookies, []);
});

test('an https app has its mark where no sibling can set it, and many odd cookies still fit in a reply', async (t) => {
  const { server, edge } = await startGate(t, { cloudflare: true, apps: { wiki: { url: 'https://wiki.one.test' } } });
  const many = Array.from({ length: 60 }, (_, n) => `cookie_number_${n}=1`).join('; ');
  const { cookies, json, headers } = await send('https://wiki.one.test/a/b;c/d/e/f', {
    port: server.port,
    headers: {
      ...NAVIGATION,
      ...(await edge.headersFor('ada@example.com')),
      cookie: `__Host-gatehouse_person=other; __Host-id=1; a[b]=1; \xe9 t=1; =x; bare; ${many}; __Host-gatehouse_note_a=%%`,
    },
  });
  t.is(json.headers.cookie, undefined);
  t.regex(cookies.at(-1), /^__Host-gatehouse_person=[\w-]{22}; .*; Secure$/);
  for (const name of ['__Host-id', 'a[b]', '\xe9 t', 'cookie_number_59'])
    t.true(cookies.includes(`${name}=; Path=/; Max-Age=0; Secure`), name);
  t.true(JSON.stringify(headers).length < 14_000);
});

for (const check of CHECKS) {
  test(`the ${check} check cannot loop on a browser that keeps its old mark`, async (t) => {
    const gate = await startGate(t, { cloudflare: true });
    const headers = { ...NAVIGATION, ...(await gate.edge.headersFor('ada@example.com')) };
    headers.cookie = 'gatehouse_person=other; session=1';
    const asked = await askCheck(gate, check, `${gate.wiki}/a`, { headers });
    t.is(asked.status, check === 'nginx' ? 401 : 302);
    const swept = await send(asked.location, { headers });
    t.regex(wordsOf(await send(swept.location, { headers })), /did not keep the cookie/);
  });
}
