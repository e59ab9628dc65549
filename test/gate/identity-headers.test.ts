import test from 'ava';
import { decodeJwt } from 'jose';
import { appSchema } from '../../server/config/instance/schema.ts';
import { IDENTITY_NAMES, IDENTITY_PREFIXES } from '../../server/http/request/claimed-identity.ts';
import { startGate } from '../support/apps.ts';
import { bearer, send } from '../support/browser.ts';
import { askCheck, basic, CHECKS } from '../support/ways.ts';

const EDGE = 'cloudflare-cdn-cache-control';
const headers = {
  'X-Remote-User': 'username',
  'Wiki-Id': 'id',
  'Wiki-Mail': 'email',
  'Wiki-Name': 'name',
  'Wiki-Role': 'role',
  'Wiki-Teams': 'groups',
};

async function withAda(t, options = { apps: { wiki: { headers } } }) {
  const gate = await startGate(t, options);
  const ada = await gate.addUser('ada@example.com', { name: 'Ada Ž', groups: ['a', 'b'] });
  const expected = {
    'x-remote-user': 'ada',
    'wiki-id': ada.id,
    'wiki-mail': 'ada@example.com',
    'wiki-name': 'Ada %C5%BD',
    'wiki-role': 'analyst',
    'wiki-teams': 'a,b',
  };
  return { ...gate, ada, expected, token: await gate.tokenFor(ada, 'wiki') };
}

test("no header that claims an identity passes the proxy, in any spelling, and an app's own do", async (t) => {
  const { wiki, token } = await withAda(t);
  const names = [...IDENTITY_NAMES, ...IDENTITY_PREFIXES.map((prefix) => `${prefix}user`), ...Object.keys(headers)];
  for (const dash of ['-', '_', '.']) {
    const forged = Object.fromEntries(names.map((name) => [name.toUpperCase().replaceAll('-', dash), 'forged']));
    for (const [path, credential] of [
      ['/', bearer(token)],
      ['/public', {}],
    ]) {
      const reply = await send(wiki + path, { headers: { ...forged, ...credential, 'x-auth-token': 'own' } });
      t.is(reply.json.headers['x-auth-token'], 'own');
      t.notRegex(reply.text, /forged/);
    }
  }
});

test('an app gets the headers that it names, and its JWT the username; another app does not', async (t) => {
  const { wiki, ops, token, expected, tokenFor, ada } = await withAda(t);
  const received = (await send(wiki, { headers: { ...bearer(token), connection: 'X-Remote-User' } })).json.headers;
  t.like(received, expected);
  t.is(decodeJwt(received['x-gatehouse-assertion']).preferred_username, 'ada');
  const elsewhere = await send(ops, { headers: bearer(await tokenFor(ada, 'ops')) });
  t.like(elsewhere.json.headers, { 'remote-user': ada.email, 'x-remote-user': undefined });
});

for (const check of CHECKS) {
  test(`the ${check} check holds an app's own headers, empty for nobody, and says what the edge may keep`, async (t) => {
    const gate = await withAda(t);
    const signedIn = await askCheck(gate, check, `${gate.wiki}/a.xlsx`, { headers: bearer(gate.token) });
    t.like(signedIn.headers, { ...gate.expected, [EDGE]: 'no-store', 'x-gatehouse-basic': '' });
    const nobody = await askCheck(gate, check, `${gate.wiki}/public`, { headers: { 'x-remote-user': 'forged' } });
    t.like(nobody.headers, { 'x-remote-user': '', 'wiki-id': '', [EDGE]: '' });
  });
}

test('headers refuses a name that is unusable or taken, and a field that does not exist', (t) => {
  const problem = (value) =>
    appSchema.safeParse({ name: 'a', url: 'https://a.test', headers: value }).error?.issues[0].message;
  for (const name of ['X_User', 'a b', '', 'X-', 'X-User\r\nA', 'Ž', '__proto__', '1'])
    t.regex(problem({ [name]: 'email' }), /not a header name/, name);
  for (const name of ['Host', 'cookie', 'Content-Length', 'X-Forwarded-For', 'X-Gatehouse-Basic', 'X-Accel-Redirect'])
    t.regex(problem({ [name]: 'email' }), /needs for itself/, name);
  t.regex(problem({ 'Remote-User': 'username' }), /gets already/);
  t.regex(problem({ 'X-A': 'id', 'x-a': 'id' }), /twice/);
  t.regex(problem({ 'X-A': 'password' }), /Use one of: id, email, username/);
  for (const value of ['X-A', ['X-A'], null]) t.regex(problem(value), /like \{ X-Remote-User: username \}/);
  t.regex(problem(Object.fromEntries(Array.from({ length: 21 }, (_, n) => [`X-${n}`, 'id']))), /at most 20/);
  t.is(problem({ 'X-Forwarded-User': 'Username' }), undefined);
});

test('the edge may keep only what everybody may see, whatever the app says', async (t) => {
  const file = (_req, res) => res.writeHead(200, { [EDGE]: 'max-age=60', 'cache-control': 'max-age=5' }).end('x');
  const { wiki, token } = await withAda(t, {
    routes: { '/a.xlsx': file, '/public/a.png': file, '/public/office/a.png': file },
    apps: { wiki: { rules: [{ path: '/public/office', networks: ['127.0.0.1'] }] } },
  });
  for (const [path, sent, edge] of [
    ['/a.xlsx', bearer(token), 'no-store'],
    ['/public/a.png', bearer(token), 'no-store'],
    ['/public/office/a.png', {}, 'no-store'],
    ['/public/a.png', {}, 'max-age=60'],
  ])
    t.like((await send(wiki + path, { headers: sent })).headers, { [EDGE]: edge, 'cache-control': 'max-age=5' }, path);
  for (const accept of ['*/*', 'text/html'])
    t.is((await send(`${wiki}/a.xlsx`, { headers: { accept } })).headers[EDGE], 'no-store');
});

test("Traefik's check hands back the app's own cookies and Authorization, and nothing to replay", async (t) => {
  const gate = await withAda(t);
  const ask = async (sent, path = '/') =>
    (await askCheck(gate, 'traefik', gate.wiki + path, { headers: sent })).headers;
  const cookie = 'CF_Authorization=x; a=1; __Host-gatehouse_app=x; b=\xe9; gatehouse_nonce=x';
  const own = basic('ada', 'own');
  t.like(await ask({ cookie, ...own, 'x-gatehouse-token': gate.token }), { cookie: 'a=1; b=\xe9', ...own });
  t.like(await ask({ cookie, ...own }, '/public'), { cookie: 'a=1; b=\xe9', ...own });
  for (const credential of [bearer(gate.token), basic('x', gate.token)]) {
    const reply = await ask({ cookie: 'CF_Authorization=x', ...credential });
    t.like(reply, { 'remote-user': gate.ada.email, cookie: undefined, authorization: undefined });
  }

  const atApp = await askCheck({ url: gate.wiki }, 'traefik', `${gate.wiki}/public`, { headers: { cookie } });
  t.like(atApp, { status: 404, headers: { cookie: undefined } });
  const forCaddy = await askCheck(gate, 'forward', `${gate.wiki}/public`, { headers: { cookie } });
  t.is(forCaddy.headers.cookie, undefined);
});
