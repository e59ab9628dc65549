import { once } from 'node:events';
import { createServer } from 'node:net';
import { posix } from 'node:path';
import { unescape as unescapeLeniently } from 'node:querystring';
import { CompactSign } from 'jose';
import { listenOnLoopback } from '../support/loopback.ts';
import { nextRsaKeys } from '../support/rsa.ts';
import { holdsPin, pinned } from './pins.ts';
import { badText, badValue, damage, forge, spoilValue } from './values.ts';

const STATUSES = [
  100,
  101,
  102,
  103,
  199,
  200,
  200,
  200,
  200,
  204,
  205,
  206,
  302,
  304,
  401,
  404,
  429,
  599,
  600,
  999,
  '000',
  '099',
];
const REPLY_HEADERS = {
  'cache-control': ['public, max-age=9', 'private="', ','],
  'clear-site-data': ['"*"'],
  connection: ['close', 'upgrade', 'keep-alive, content-length', ','],
  'content-disposition': ['attachment; filename="é"'],
  'content-encoding': ['gzip'],
  'content-length': ['0', '3', '99999', '-1'],
  'content-type': ['text/event-stream', 'text/html; charset='],
  'keep-alive': ['timeout=0', 'timeout=99999999999'],
  link: ['</a>; rel=preload'],
  'set-cookie': ['a=b; Domain=test', 'gatehouse_app=x', '=', ';', 'a=b; Path=/%; Max-Age=x'],
  trailer: ['x-sum', 'content-length'],
  'transfer-encoding': ['chunked', 'gzip'],
  upgrade: ['websocket', 'h2c'],
  vary: ['*'],
  'www-authenticate': ['Basic realm="', 'Bearer error=x'],
  ['__proto__']: ['x'],
  constructor: ['x'],
};

async function listenRaw(t, onConnection) {
  const sockets = new Set();
  const server = createServer((socket) => {
    sockets.add(socket.on('error', () => undefined).on('close', () => sockets.delete(socket)));
    onConnection(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const { port } = server.address();
  return { port, url: `http://127.0.0.1:${port}` };
}

/** Writes in two pieces, and then closes or resets. */
function sendAndHangUp(random, socket, bytes) {
  const [at, resets] = [random.below(bytes.length + 1), random.chance(0.3)];
  socket.write(bytes.subarray(0, at));
  setTimeout(() => {
    if (!socket.writable) return;
    socket.write(bytes.subarray(at), () => (resets && socket.writable ? socket.resetAndDestroy() : socket.end()));
  }, random.below(4));
}

function oddHeader(random) {
  const [name, usual] = random.pick(Object.entries(REPLY_HEADERS));
  return `${name}: ${random.chance(0.7) ? random.pick(usual) : badText(random, random.pick(usual))}\r\n`;
}

function badReply(random, isUpgrade) {
  const headers = () => random.some(3, () => oddHeader(random)).join('');
  const interim = random.chance(0.15) ? `HTTP/1.1 ${random.pick([100, 102, 103])} Wait\r\n${headers()}\r\n` : '';
  const rest = random.either(
    () => 'content-length: 5\r\n\r\nhello',
    () => `transfer-encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n${headers()}\r\n`,
    () => `location: ${badText(random, '//inner.test/a')}\r\n\r\nhello`,
    () => 'content-length: 0\r\n\r\nHTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n',
  );
  const start =
    isUpgrade && random.chance(0.7)
      ? '101 OK\r\nconnection: upgrade\r\nupgrade: websocket'
      : `${random.pick(STATUSES)} OK`;
  const bytes = Buffer.from(`${interim}HTTP/1.1 ${start}\r\n${headers()}${rest}`, random.pick(['utf8', 'latin1']));
  return random.chance(0.5) ? damage(random, bytes) : bytes;
}

/** An app, and an address for logouts, that never answers well. It always hangs up: the proxy waits as long as an app likes. */
export function startBadUpstream(t, random) {
  return listenRaw(t, (socket) =>
    socket.once('data', (first) => sendAndHangUp(random, socket, badReply(random, /upgrade: websocket/i.test(first)))),
  );
}

/** An app that reads paths as leniently as any server does, and names in its reply whom it took a request to be from. */
export async function startWitness(t) {
  const witness = await listenOnLoopback((req, res) => {
    const path = posix.normalize(
      unescapeLeniently(req.url.split('?')[0])
        .replaceAll('\\', '/')
        .replace(/;[^/]*/g, ''),
    );
    const user = [req.headers['remote-user'], req.headers.remote_user].filter(Boolean).join();
    const place = /^\/public(\/|$)/.test(path) ? 'public' : 'closed';
    req.on('error', () => undefined).resume();
    res
      .writeHead(200, { 'x-witness': `${req.headers.host.toLowerCase().split('.')[0]} ${place} ${encodeURI(user)}` })
      .end('seen');
  });
  t.teardown(witness.close);
  return witness;
}

/** Answers a call with `document` spoilt, or with its bytes spoilt. */
export function answerBadly(random, res, document, standIns) {
  const spoilt = random.chance(0.5);
  const body = JSON.stringify(pinned('', spoilt ? spoilValue(random, document) : document, standIns)) ?? '';
  const [status, odd] = spoilt ? [200, ''] : [random.pick(STATUSES), random.some(2, () => oddHeader(random)).join('')];
  const head = `HTTP/1.1 ${status} OK\r\ncontent-type: application/json\r\nconnection: close\r\n${odd}`;
  const whole = Buffer.from(`${head}content-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`);
  const broken = () => (holdsPin(whole) ? whole.subarray(0, random.below(whole.length)) : damage(random, whole));
  // Now and then it says nothing at all, which Gatehouse's own deadline has to end.
  if (!random.chance(0.01)) sendAndHangUp(random, res.socket, spoilt || random.chance(0.3) ? whole : broken());
}

export const signAnything = (claims, { kid, privateKey }) =>
  new CompactSign(Buffer.from(JSON.stringify(claims) ?? '')).setProtectedHeader({ alg: 'RS256', kid }).sign(privateKey);

/** An OpenID provider. `codeFor` decides what a code will buy, and tells whether that proves anyone. */
export async function startBadProvider(t, random) {
  const key = { ...nextRsaKeys(), kid: 'one' };
  const trips = new Map();
  const server = await listenOnLoopback(async (req, res) => {
    const body = await req.toArray().catch(() => []);
    const code = new URLSearchParams(Buffer.concat(body).toString()).get('code') ?? req.headers.authorization?.slice(7);
    const trip = trips.get(code);
    const document = {
      '/.well-known/openid-configuration': {
        issuer: url,
        ...endpoints,
        id_token_signing_alg_values_supported: ['RS256'],
        response_types_supported: ['code'],
        token_endpoint_auth_methods_supported: ['client_secret_basic'],
      },
      '/jwks': { keys: [{ ...key.publicKey.export({ format: 'jwk' }), kid: key.kid, alg: 'RS256', use: 'sig' }] },
      '/token': trip && {
        access_token: code,
        token_type: 'Bearer',
        expires_in: 60,
        scope: 'openid',
        id_token: trip.idToken,
      },
      '/me': trip?.claims,
    }[req.url];
    if (!document) res.writeHead(400, { 'content-type': 'application/json' }).end('{"error":"invalid_grant"}');
    else if (random.chance(req.url.includes('well-known') ? 0.85 : 0.3))
      answerBadly(random, res, document, [url, ...Object.values(endpoints)]);
    else res.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(document));
  });
  t.teardown(server.close);
  const { url, port } = server;
  const endpoints = {
    authorization_endpoint: `${url}/authorize`,
    token_endpoint: `${url}/token`,
    jwks_uri: `${url}/jwks`,
    userinfo_endpoint: `${url}/me`,
  };
  const envAs = (prefix) => ({
    [`${prefix}_ISSUER`]: url,
    [`${prefix}_CLIENT_ID`]: 'gatehouse',
    [`${prefix}_CLIENT_SECRET`]: 'secret',
  });

  async function codeFor(nonce) {
    const [code, iat] = [random.word(), Math.floor(Date.now() / 1000)];
    const person = {
      sub: code,
      email: `${code}@example.com`,
      email_verified: true,
      hd: 'example.com',
      name: 'Visitor',
      preferred_username: code,
    };
    const claims = { iss: url, aud: 'gatehouse', nonce, iat, exp: iat + 300, ...person };
    const kind = random.pick(['odd', 'odd', 'forged', 'misdirected']);
    const odd = {
      [random.pick(Object.keys(person))]: badValue(random, person.email),
      ...(random.chance(0.3) && { email: undefined }),
    };
    const misdirected = random.pick([
      { aud: 'other' },
      { nonce: 'other' },
      { nonce: undefined },
      { exp: iat - 999 },
      { iss: `${url}/other` },
    ]);
    const signed = await signAnything({ ...claims, ...{ odd, misdirected }[kind] }, key);
    trips.set(code, { claims: person, idToken: kind === 'forged' ? forge(random, signed) : signed });
    return { code, provesSomeone: kind === 'odd' };
  }
  return { url, port, codeFor, env: { ...envAs('OIDC'), ...envAs('GOOGLE') } };
}

/** A mail server that gets about half of its conversations wrong. `links` fills with those in the mails that it took. */
export async function startBadMailServer(t, random) {
  const links = [];
  const { port } = await listenRaw(t, (socket) => {
    let [pending, inData] = ['', false];
    function say(line) {
      if (!socket.writable) return;
      if (random.chance(0.88)) return void socket.write(`${line}\r\n`);
      const wrong = random.pick([
        line,
        line,
        '250-more',
        '421 bye',
        '550 no',
        '354 go',
        '250 a\r\n250 b',
        `250 ${badText(random)}`,
      ]);
      sendAndHangUp(random, socket, damage(random, Buffer.from(`${wrong}\r\n`)));
    }
    say('220 mail.test');
    socket.setEncoding('latin1').on('data', (text) => {
      pending += text;
      if (!pending.endsWith(inData ? '\r\n.\r\n' : '\r\n')) return;
      const plain = pending.replaceAll('=\r\n', '').replaceAll('=3D', '=');
      const [to, link] = [/^To: (.*)/m.exec(plain)?.[1], /^http:\S+/m.exec(plain)?.[0]];
      if (inData && link) links.push({ to, link });
      inData = /^DATA/.test(pending);
      say(inData ? '354 go on' : /^EHLO/.test(pending) ? '250-mail.test\r\n250-SMTPUTF8\r\n250 8BITMIME' : '250 ok');
      pending = '';
    });
  });
  return { port, links, env: { SMTP_HOST: '127.0.0.1', SMTP_PORT: String(port) } };
}
