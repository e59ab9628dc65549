import test from 'ava';
import { appSchema } from '../../server/config/instance/schema.ts';
import { startGate } from '../support/apps.ts';
import { bearer, send } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { freePort } from '../support/loopback.ts';
import { FETCH, startWay, WAYS } from '../support/ways.ts';

/** A page at the wiki may call ops. */
const listed = (more = {}) => ({ apps: ({ wiki }) => ({ ops: { cors_origins: [wiki], ...more } }) });

function preflight(url, origin, headers = {}) {
  return send(url, { method: 'OPTIONS', headers: { origin, 'access-control-request-method': 'PUT', ...headers } });
}

for (const way of WAYS) {
  test(`${way}: a preflight from a listed origin goes through with no identity, and nothing else does`, async (t) => {
    const { addUser, tokenFor, upstream, wiki, ops } = await startWay(
      t,
      way,
      listed({ rules: [{ path: '/office', networks: ['192.0.2.1'] }] }),
    );
    const token = bearer(await tokenFor(await addUser('ada@example.com'), 'ops'));
    await send(ops, { headers: token });
    for (const headers of [{}, token]) {
      t.is((await preflight(`${ops}/api`, wiki, headers)).status, 200);
      t.like(upstream.seen.at(-1), { method: 'OPTIONS', headers: { origin: wiki, 'remote-user': undefined } });
    }

    upstream.seen.length = 0;
    const asPreflight = { origin: wiki, 'access-control-request-method': 'GET' };
    for (const reply of [
      await preflight(`${ops}/api`, 'https://evil.example'),
      await preflight(`${ops}/api`, `${wiki}.evil.example`),
      await preflight(`${ops}/api`, 'null'),
      await preflight(`${wiki}/api`, ops),
      await preflight(`${ops}/office`, wiki),
      await preflight(`${ops}/api`, wiki, { 'x-http-method-override': 'DELETE' }),
      await preflight(`${ops}/api?_method=GET`, wiki),
      await send(`${ops}/api`, { method: 'OPTIONS', headers: { origin: wiki } }),
      await send(`${ops}/api`, { headers: asPreflight }),
    ])
      t.is(reply.status, 401, reply.url);
    t.deepEqual(upstream.seen, []);
  });

  test(`${way}: one sign-in at a listed app is enough for its call, and a refusal can be read there`, async (t) => {
    const { signedIn, wiki, ops } = await startWay(t, way, listed({ allow: { groups: ['ops'] } }));
    const call = (browser, origin = wiki) =>
      browser.api('PUT', `${ops}/api`, {}, { ...FETCH, 'sec-fetch-site': 'same-site', origin });
    const { browser: ada } = await signedIn('ada@example.com', { groups: ['ops'] });
    t.is((await ada.open(`${wiki}/board?a=1`)).url, `${wiki}/board?a=1`);
    t.is((await call(ada)).json.headers['remote-user'], 'ada@example.com');

    const { browser: bob } = await signedIn('bob@example.com');
    t.is((await bob.open(`${wiki}/board`)).json.url, '/board');
    t.like(await call(bob), {
      status: 401,
      headers: { 'access-control-allow-origin': wiki, 'access-control-allow-credentials': 'true' },
    });
    t.is((await call(bob, 'https://evil.example')).headers['access-control-allow-origin'], undefined);
  });
}

test("the proxy keeps a preflight's reply to its headers, and its networks hold", async (t) => {
  const page = (_req, res) => res.writeHead(200, { 'access-control-allow-methods': 'PUT' }).end('salaries');
  const origin = 'https://front.test';
  const { wiki, ops, upstream } = await startGate(t, {
    routes: { '/': page },
    apps: { wiki: { cors_origins: [origin] }, ops: { cors_origins: [origin], networks: ['192.0.2.1'] } },
  });
  t.like(await preflight(wiki, origin), { status: 200, text: '', headers: { 'access-control-allow-methods': 'PUT' } });
  t.is((await preflight(ops, origin)).status, 401);
  const headers = { origin, 'access-control-request-method': 'PUT', 'content-length': '1' };
  t.is((await send(wiki, { method: 'OPTIONS', headers, body: 'x' })).status, 401);
  t.is(upstream.seen.length, 1);
});

test('an assertion counts from a listed origin on another site', async (t) => {
  const origin = 'https://front.test';
  const { edge, wiki } = await startGate(t, { cloudflare: true, apps: { wiki: { cors_origins: origin } } });
  const headers = { ...(await edge.headersFor('ada@example.com')), 'sec-fetch-site': 'cross-site' };
  t.is((await send(wiki, { method: 'POST', headers: { ...headers, origin } })).status, 200);
  t.is((await send(wiki, { method: 'POST', headers: { ...headers, origin: `${origin}:8443` } })).status, 401);
});

test('a sign-in goes round many called apps in short runs, and only for an app that they list', async (t) => {
  const port = await freePort();
  const url = (name) => `http://${name}.one.test:${port}`;
  const called = ['a', 'b', 'c', 'd', 'e'];
  const { signedIn } = await startGatehouse(t, {
    env: { PORT: String(port) },
    instance: {
      apps: [
        ...['front', 'other'].map((name) => ({ name, url: url(name) })),
        ...called.map((name) => ({ name, url: url(name), cors_origins: [url('front')], second_factor: name === 'b' })),
      ],
    },
  });
  const { browser } = await signedIn('ada@example.com');
  const pause = await browser.open(`${url('front')}/_gatehouse/start?next=/board`);
  const onward = /id="onward"[^>]* href="([^"]*)"/.exec(pause.text)[1].replaceAll('&amp;', '&');
  t.is((await browser.open(onward)).url, `${url('front')}/board`);
  for (const name of called) t.true(browser.jarFor(url(name)).has('gatehouse_app'), name);

  browser.jarFor(url('a')).clear();
  t.is((await browser.open(`${url('a')}/_gatehouse/start?next=/x&for=other`)).url, `${url('a')}/x`);
});

test('cors_origins takes whole origins only', (t) => {
  const parse = (value) => appSchema.safeParse({ name: 'a', url: 'https://a.test', cors_origins: value });
  t.deepEqual(parse(['https://Front.test:443/']).data.cors_origins, ['https://front.test']);
  for (const value of ['*', 'https://*.test', 'null', 'front.test', 'https://front.test/app'])
    t.regex(parse([value]).error.issues[0].message, /must be an origin/, value);
});
