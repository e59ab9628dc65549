import { gzipSync } from 'node:zlib';
import test from 'ava';
import { startGate } from '../support/apps.ts';
import { wordsOf } from '../support/browser.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { head, openSocket } from '../support/socket.ts';

// The limits on the size of a request. Every other limit is tested with its feature.

const KIB = 1024;
const BOB = { email: 'bob@example.com', password: PASSWORD };
const JSON_TYPE = { 'content-type': 'application/json' };
const CHUNKED = { ...JSON_TYPE, 'transfer-encoding': 'chunked' };

test('headers may have 64 KiB, in one piece or in many', async (t) => {
  const { browser } = await startGatehouse(t);
  const one = (bytes) => ({ cookie: 'x'.repeat(bytes) });
  const many = (bytes) =>
    Object.fromEntries(Array.from({ length: bytes / 16 }, (_, n) => [`x-${n}`.padEnd(15, '-'), 'y']));
  for (const headersOf of [one, many]) {
    t.is((await browser.get('/healthz', headersOf(64 * KIB - 128))).status, 200);
    const refused = await browser.get('/healthz', headersOf(64 * KIB));
    t.is(refused.status, 431);
    t.regex(refused.text, /limit of 64 KiB/);
  }
});

for (const [title, headers, pack] of [
  ['counted', JSON_TYPE, (text) => text],
  ['chunked', CHUNKED, (text) => text],
  ['compressed', { ...JSON_TYPE, 'content-encoding': 'gzip' }, gzipSync],
]) {
  test(`a ${title} body may have 64 KiB and not a byte more`, async (t) => {
    const { browser, addUser } = await startGatehouse(t);
    await addUser(BOB.email);
    const post = (bytes) =>
      browser.request('POST', '/auth/token', { headers, body: pack(JSON.stringify(BOB).padEnd(bytes)) });
    t.is((await post(64 * KIB)).status, 200);
    const refused = await post(64 * KIB + 1);
    t.like(refused, { status: 413, json: { code: 'body_too_large' } });
    t.regex(refused.json.detail, /limit of 64 KiB/);
  });
}

test('a form over 64 KiB is refused on a page that names the limit', async (t) => {
  const { browser } = await startGatehouse(t);
  const form = await browser.get('/login/password');
  const submit = (bytes) => browser.submit(form, { ...BOB, padding: 'x'.repeat(bytes) });
  t.is((await submit(64 * KIB - 256)).status, 401);
  const refused = await submit(64 * KIB);
  t.is(refused.status, 413);
  t.regex(wordsOf(refused), /limit of 64 KiB/);
});

test('a body that is announced as too large is refused before any of it is sent', async (t) => {
  const line = await openSocket(t, (await startGatehouse(t)).url);
  line.write(head('POST /auth/token', { ...JSON_TYPE, 'content-length': 2 ** 40 }));
  t.deepEqual(await line.replies(), [413]);
});

const LARGE = ' '.repeat(512 * KIB);
const counted = (headers) => head('POST /auth/token', { ...headers, 'content-length': LARGE.length }) + LARGE;
const chunked = (headers) =>
  `${head('POST /auth/token', headers)}${LARGE.length.toString(16)}\r\n${LARGE}\r\n0\r\n\r\n`;

for (const [title, request, status] of [
  ['is counted and too large', counted(JSON_TYPE), 413],
  ['is chunked and too large', chunked(CHUNKED), 413],
  ['cannot be unpacked', chunked({ ...CHUNKED, 'content-encoding': 'gzip' }), 400],
]) {
  // A proxy keeps its connections, so the next request may be someone else's.
  test(`a body that ${title} does not hold up the next request on its connection`, async (t) => {
    const line = await openSocket(t, (await startGatehouse(t)).url);
    line.write(request + head('GET /healthz'));
    t.deepEqual(await line.replies(2), [status, 200]);
  });
}

test('an upload that the gate or the app turns down does not hold up the next request either', async (t) => {
  const routes = {
    '/public/refuse': (_req, res) => res.writeHead(403).end(),
    '/public/hang-up': (req) => req.destroy(),
  };
  const { wiki } = await startGate(t, { routes });
  for (const path of ['/private', ...Object.keys(routes)]) {
    const line = await openSocket(t, wiki);
    const upload = head(`POST ${path}`, { host: new URL(wiki).host, 'content-length': 2 * LARGE.length });
    line.write(upload + LARGE);
    const [refusal] = await line.replies();
    t.true(refusal >= 400, path);
    line.write(LARGE + head('GET /healthz'));
    const [, next] = await line.replies(2);
    t.true(
      next === 200 || line.socket.readableEnded,
      `${path}: it is answered, or the connection is ended in good order`,
    );
  }
});

test('an assertion may have 32 KiB, to the nearest step of base64', async (t) => {
  const { newBrowser, edge } = await startGatehouse(t, { cloudflare: true });
  const padded = (length) => edge.assertionFor(BOB.email, { padding: 'x'.repeat(length) });
  const whoIs = (token) => newBrowser().whoAmI({ 'cf-access-jwt-assertion': token });
  let length = Math.floor((32 * KIB - (await padded(0)).length) * 0.75) - 2;
  while ((await padded(length + 1)).length <= 32 * KIB) length++;
  t.is(await whoIs(await padded(length)), BOB.email);
  t.is(await whoIs(await padded(length + 1)), undefined);
});
