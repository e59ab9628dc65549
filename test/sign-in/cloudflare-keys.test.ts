import { generateKeyPairSync } from 'node:crypto';
import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { AUD, newKey } from '../support/edge.ts';
import { DAY, MINUTE, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { freshEnv } from '../support/workspace.ts';

const spareKey = newKey();

/** `getsIn` shows a new assertion each time, so that the keys decide and not the cache of credentials. */
async function startAccess(t) {
  const gatehouse = await startGatehouse(t, { cloudflare: true });
  const { edge, clock, newBrowser, server } = gatehouse;
  clock.freeze();
  const getsIn = async (key = edge.keys[0]) =>
    (await newBrowser().get('/auth/me', await edge.headersFor('alice@example.com', {}, key))).status === 200;
  return {
    ...gatehouse,
    getsIn,
    unknownKid: (kid) => getsIn({ ...edge.keys[0], kid }),
    keyStatus: () => server.instance.access.status().keys,
    rejections: () => server.instance.access.status().rejections.map(({ reason }) => reason),
  };
}

/** Keeps the key requests waiting, until the returned function lets the edge answer them as usual. */
function holdKeyRequests(edge) {
  const held = [];
  edge.answer = (res) => held.push(res);
  return () => {
    const keys = edge.keys.map(({ kid, publicKey }) => ({ kid, ...publicKey.export({ format: 'jwk' }) }));
    for (const res of held) res.end(JSON.stringify({ keys }));
  };
}

test("the keys are looked for at the team's own address, unless another is set", async (t) => {
  const env = { ...(await freshEnv(t, { sqlite: true })), CF_ACCESS_AUD: AUD };
  const certsUrl = (more) => loadSettings({ ...env, ...more }).cloudflare.certsUrl;
  t.is(certsUrl({ CF_ACCESS_TEAM: 'acme' }), 'https://acme.cloudflareaccess.com/cdn-cgi/access/certs');
  t.is(
    certsUrl({ CF_ACCESS_TEAM: 'acme.fed.cloudflareaccess.com' }),
    'https://acme.fed.cloudflareaccess.com/cdn-cgi/access/certs',
  );
  t.is(certsUrl({ CF_ACCESS_TEAM: 'acme', CF_ACCESS_CERTS_URL: 'https://mirror.test/k' }), 'https://mirror.test/k');
});

test("nothing but one of the team's assertions causes the first fetch", async (t) => {
  const { browser, edge, signedIn, getsIn } = await startAccess(t);
  await signedIn('bob@example.com');
  await browser.get('/readyz');
  await browser.get('/login', { 'cf-access-jwt-assertion': 'not-a-jwt' });
  await browser.get('/login', await edge.headersFor('eve@example.com', { iss: 'https://other.cloudflareaccess.com' }));
  t.is(edge.fetches, 0);
  t.true(await getsIn());
  t.is(edge.fetches, 1);
});

test('after a rotation the new key works on its first request, and the previous one still does', async (t) => {
  const { edge, getsIn } = await startAccess(t);
  t.true(await getsIn());
  await edge.rotate();
  t.true(await getsIn(edge.keys[0]));
  t.true(await getsIn(edge.keys[1]));
  t.is(edge.fetches, 2);
});

test('keys are kept for 5 minutes, and one that was withdrawn is refused once they are fetched again', async (t) => {
  const { edge, clock, getsIn, keyStatus } = await startAccess(t);
  const [withdrawn] = edge.keys;
  t.true(await getsIn());
  edge.keys = [await spareKey];

  clock.advance(5 * MINUTE - 1);
  t.true(await getsIn(withdrawn));
  t.is(edge.fetches, 1);

  clock.advance(1);
  await getsIn(withdrawn);
  await eventually(() => keyStatus().fetchedAt === clock.now());
  t.true(await getsIn());
  t.is(edge.fetches, 2);
  t.false(await getsIn(withdrawn));
});

test('requests that arrive during a fetch share it', async (t) => {
  const { edge, getsIn, unknownKid } = await startAccess(t);
  const release = holdKeyRequests(edge);
  const people = Promise.all(Array.from({ length: 10 }, () => getsIn()));
  await eventually(() => edge.fetches > 0);
  release();
  t.deepEqual(await people, Array(10).fill(true));
  t.is(edge.fetches, 1);

  edge.answer = undefined;
  await Promise.all(Array.from({ length: 10 }, (_, n) => unknownKid(`kid-${n}`)));
  t.is(edge.fetches, 2);
});

test('unknown kids cause one fetch in 10 seconds, and delay a rotation no longer than that', async (t) => {
  const { edge, clock, getsIn, unknownKid } = await startAccess(t);
  t.true(await getsIn());
  for (const kid of ['a', 'b', '__proto__', '']) t.false(await unknownKid(kid));
  t.is(edge.fetches, 2);

  edge.keys = [await spareKey, ...edge.keys];
  clock.advance(10 * SECOND - 1);
  t.false(await getsIn());
  t.is(edge.fetches, 2);
  clock.advance(1);
  t.true(await getsIn());
  t.is(edge.fetches, 3);
});

test('with no keys yet, a failed fetch is tried again after 10 seconds and not before', async (t) => {
  const { edge, clock, getsIn, rejections } = await startAccess(t);
  edge.answer = (res) => res.writeHead(502).end();
  t.false(await getsIn());
  edge.answer = undefined;
  clock.advance(10 * SECOND - 1);
  t.false(await getsIn());
  t.deepEqual(rejections(), ['keys_unavailable']);
  t.is(edge.fetches, 1);

  clock.advance(1);
  t.true(await getsIn());
});

const json = (value) => (res) => res.end(JSON.stringify(value));
const weakKey = generateKeyPairSync('rsa', { modulusLength: 1024 }).publicKey.export({ format: 'jwk' });

for (const [title, answer, cause] of [
  ['hangs up', (res) => res.destroy(), /closed|reset/i],
  ['answers 500', (res) => res.writeHead(500).end(), /HTTP 500/],
  ['redirects', (res) => res.writeHead(302, { location: '/cdn-cgi/access/certs' }).end(), /HTTP 302/],
  ['answers with a web page', (res) => res.end('<html>'), /not a JSON key set/],
  ['answers null', json(null), /not a JSON key set/],
  ['answers with no keys', json({ keys: [] }), /no RS256 key/],
  ['answers with a shared secret', json({ keys: [{ kid: 'a', kty: 'oct', k: 'c2VjcmV0' }] }), /no RS256 key/],
  ['answers with a weak key', json({ keys: [{ kid: 'a', ...weakKey }] }), /no RS256 key/],
  ['answers with 2 MiB', json({ keys: [], padding: 'x'.repeat(2 << 20) }), /max size/],
]) {
  test(`while the endpoint ${title}, the last good keys serve for 24 hours`, async (t) => {
    const { edge, clock, logs, getsIn, keyStatus, rejections } = await startAccess(t);
    t.true(await getsIn());
    edge.answer = answer;

    clock.advance(DAY - 1);
    t.true(await getsIn());
    await eventually(() => keyStatus().failure);
    t.true(await getsIn());
    t.is(edge.fetches, 2);
    t.regex(logs.find(({ msg }) => msg === "cannot fetch Cloudflare's keys").cause, cause);

    clock.advance(1);
    t.false(await getsIn());
    t.deepEqual(rejections(), ['keys_unavailable']);

    edge.answer = undefined;
    clock.advance(10 * SECOND);
    t.true(await getsIn());
    t.is(keyStatus().failure, undefined);
  });
}

test('while the endpoint hangs, a known key does not wait, and an unknown one is given up on', async (t) => {
  const { edge, clock, getsIn, unknownKid, keyStatus } = await startAccess(t);
  t.true(await getsIn());
  holdKeyRequests(edge);
  clock.advance(5 * MINUTE);

  t.true(await getsIn());
  t.is(keyStatus().failure, undefined, 'the fetch that it caused is still waiting');
  t.false(await unknownKid('new'));
  t.is(keyStatus().failure.cause, 'no answer within 3 seconds');
  t.is(edge.fetches, 2);
});
