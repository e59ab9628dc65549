import { posix } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { startGate } from '../support/apps.ts';
import { send } from '../support/browser.ts';

const CLOSED = [
  '/publicity',
  '/Public',
  '/public/../admin',
  '/public/%2e%2e/admin',
  '/public/.%2E/admin',
  '/public%2f..%2fadmin',
  '/public/..;/admin',
  '/public/..%3b/admin',
  '/public/..%5cadmin',
  '/public\\..\\admin',
  '/public/%252e%252e/admin',
  '/public/..%20/admin',
  '/public/%EF%BC%8E%EF%BC%8E/admin',
  '/public/%c0%ae%c0%ae/admin',
  '/public/%zz',
  '/public/%00',
  '/public#/../admin',
  '//public',
  '/admin?x=/public',
];

test('/public opens itself and what is below it, and nothing that only looks like it', async (t) => {
  const { wiki, edge } = await startGate(t, { cloudflare: true });
  for (const path of ['/public', '/public/', '/public/a.b/c%20d', '/%70ublic/%C5%BE', '/public?x=/../admin;']) {
    t.is((await send(wiki + path)).status, 200, path);
  }
  const headers = await edge.headersFor('alice@example.com');
  for (const path of CLOSED) {
    t.is((await send(wiki + path)).status, 401, path);
    t.is(
      (await send(wiki + path, { headers })).json.url,
      path,
      `${path} reaches the app unchanged for someone admitted`,
    );
  }
});

const decode = (text) => text.replace(/%([0-9a-f]{2})/gi, (_all, hex) => String.fromCharCode(Number.parseInt(hex, 16)));
const withoutQuery = (url) => url.split('?')[0];

/** How servers of several kinds would read a request target. */
const READINGS = [
  (url) => decode(new URL(`http://app${url}`).pathname),
  (url) => posix.normalize(decode(withoutQuery(url))),
  (url) => posix.normalize(decode(decode(withoutQuery(url)))),
  (url) => posix.normalize(decode(withoutQuery(url)).replaceAll('\\', '/')),
  (url) => posix.normalize(decode(withoutQuery(url).replace(/;[^/]*/g, ''))),
  (url) => posix.normalize(withoutQuery(decode(url)).split(/[#\0]/)[0]),
];

test('whatever reaches the app without a sign-in is under /public, however the app reads it', async (t) => {
  const { wiki, upstream } = await startGate(t);
  const plain = fc.constantFrom('/', '/', 'public', 'admin', 'a.b');
  const tricky = fc.constantFrom(
    '.',
    '..',
    '/..',
    '%2e',
    '%2f',
    '%5c',
    '\\',
    ';',
    '%3b',
    '%25',
    '2e',
    '?',
    '%3f',
    '#',
    '%23',
    '%00',
    '%20',
    '%',
  );
  const targets = fc.tuple(
    fc.constantFrom('/public', '/public/', '/'),
    fc.array(fc.oneof(plain, tricky), { maxLength: 6 }),
  );
  await fc.assert(
    fc.asyncProperty(targets, async ([start, pieces]) => {
      const { json, status } = await send(wiki + start + pieces.join(''));
      return status === 401 || READINGS.every((read) => /^\/public(\/|$)/.test(read(json.url)));
    }),
    { seed: 5, numRuns: 600 },
  );
  t.true(upstream.seen.length > 50, 'enough of the generated paths were public for this to mean something');
});
