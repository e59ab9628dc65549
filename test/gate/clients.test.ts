import test from 'ava';
import { startGate } from '../support/apps.ts';
import { send } from '../support/browser.ts';
import { askCheck, basic, CHECKS, FETCH, NAVIGATION, startWay, WAYS } from '../support/ways.ts';

const CHROME = 'Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36';

for (const way of WAYS) {
  test(`${way}: a token is the Basic password under any user name, at its own app, and not from another site`, async (t) => {
    const { addUser, tokenFor, wiki, ops } = await startWay(t, way);
    const token = await tokenFor(await addUser('ada@example.com'), 'wiki');
    for (const user of ['ada', '', 'bob@example.com', 'žofie']) {
      const reply = await send(`${wiki}/cal/`, { method: 'PROPFIND', headers: basic(user, token) });
      t.is(reply.json.headers['remote-user'], 'ada@example.com');
    }
    t.like(await send(ops, { headers: basic('ada', token) }), { status: 401, json: { code: 'invalid_token' } });
    t.is((await send(`${wiki}/public`, { headers: basic('ada', 'gth_wrong') })).status, 401);
    t.is((await send(wiki, { headers: basic(token, 'own') })).status, 401);
    for (const from of [{ 'sec-fetch-site': 'cross-site' }, { origin: 'https://evil.example' }])
      t.is((await send(wiki, { method: 'POST', headers: { ...basic('ada', token), ...from } })).status, 401);
  });

  test(`${way}: a client is challenged with Basic, a page is redirected, and a page's script gets a plain 401`, async (t) => {
    const { wiki } = await startWay(t, way);
    const answer = async (headers) => {
      const reply = await send(`${wiki}/a`, { headers });
      return reply.location ? 'redirect' : `${reply.status} ${reply.headers['www-authenticate']}`;
    };
    const overHttp = { 'user-agent': CHROME, referer: `${wiki}/` };
    for (const [expected, senders] of Object.entries({
      '401 Basic realm="wiki", Bearer': [
        { 'user-agent': 'git/2.39.5', accept: '*/*' },
        { 'user-agent': 'Reader/1', accept: 'application/rss+xml, text/html;q=0.5' },
        { 'user-agent': 'Mozilla/5.0 (X11; rv:128.0) Gecko/20100101 Thunderbird/128.0', ...FETCH },
        { 'user-agent': 'Mozilla/5.0', accept: 'text/xml, text/calendar' },
        basic('ada', 'gth_wrong'),
        basic('ada', 'own'),
      ],
      '401 Bearer': [
        FETCH,
        { ...FETCH, accept: 'text/html' },
        { ...overHttp, accept: 'text/html' },
        { ...overHttp, accept: 'image/*' },
        { ...NAVIGATION, ...basic('ada', 'gth_wrong') },
      ],
      redirect: [NAVIGATION, { ...overHttp, accept: 'text/html', 'upgrade-insecure-requests': '1' }],
    }))
      for (const headers of senders) t.is(await answer(headers), expected, JSON.stringify(headers));
  });
}

test("the proxy never shows an app a Basic token, used or not, and passes the app's own password", async (t) => {
  const { signedIn, tokenFor, wiki } = await startGate(t);
  const { user, browser } = await signedIn('ada@example.com');
  await browser.open(wiki);
  const { authorization } = basic('ada', await tokenFor(user, 'wiki'));
  const own = basic('gth_ada', 'own:gth_');
  const received = async (headers) => (await browser.api('POST', `${wiki}/public`, {}, headers)).json.headers;

  t.is((await received({ authorization })).authorization, undefined);
  t.is((await received({ authorization: authorization.replace('Basic', 'bASIC  ') })).authorization, undefined);
  t.is((await received({ authorization, 'sec-fetch-site': 'cross-site' })).authorization, undefined);
  t.like(await received(own), { ...own, 'remote-user': user.email });
});

for (const check of CHECKS) {
  test(`the ${check} check tells its proxy when a Basic header holds a token`, async (t) => {
    const gate = await startGate(t);
    const token = basic('ada', await gate.tokenFor(await gate.addUser('ada@example.com'), 'wiki'));
    const flag = async (headers) =>
      (await askCheck(gate, check, `${gate.wiki}/public`, { method: 'POST', headers })).headers['x-gatehouse-basic'];
    t.is(await flag(token), 'token');
    t.is(await flag({ ...token, 'sec-fetch-site': 'cross-site' }), 'token');
    t.is(await flag({ authorization: [basic('a', 'own').authorization, token.authorization] }), 'token');
    t.is(await flag(basic('ada', 'own')), '');
  });
}
