import { isIP } from 'node:net';
import { Readable } from 'node:stream';
import test from 'ava';
import fc from 'fast-check';
import { domainOf, normalizeEmail, splitList } from '../server/config/emails.ts';
import { readCookie } from '../server/http/browser/cookies.ts';
import { createClientReader } from '../server/http/request/client-ip.ts';
import { pathForRules } from '../server/identity/apps/paths.ts';
import { networkOf } from '../server/identity/limits/counters.ts';
import { domainIsListed } from '../server/identity/users/users.ts';
import { decode, encode } from '../server/operations/backup/format.ts';
import { TABLES } from '../server/operations/backup/tables.ts';

// The code that reads outside text. Gate paths, next, settings and damaged backups have theirs beside their other tests.

const SEEDED = { seed: 8, numRuns: 500 };
const anyText = (maxLength) => fc.string({ unit: 'binary', maxLength });
const textOf = (pieces, maxLength) => fc.string({ unit: fc.constantFrom(...pieces), maxLength });

const slip = fc.oneof(textOf('@.,;:<>"\\() \t\r\n\0\u200b\u202e\u212a\u0130Aa\ud800', 2), anyText(1), fc.constant(''));
const nearAddress = fc.tuple(slip, slip, slip, slip).map(([a, b, c, d]) => `${a}Kim${b}@${c}Acme.com${d}`);

test('an address is refused, or differs from what was typed only in A–Z and outer space and is safe to pass on', (t) => {
  const accepted = fc.sample(nearAddress, { ...SEEDED, numRuns: 5000 }).filter(normalizeEmail);
  t.true(accepted.length > 200);
  for (const typed of accepted) {
    const email = normalizeEmail(typed);
    t.is(email, [...typed.trim()].map((one) => (one >= 'A' && one <= 'Z' ? one.toLowerCase() : one)).join(''));
    t.is(normalizeEmail(email), email);
    t.regex(email, /^[^@\s\p{C}<>",]+@[^@\s\p{C}<>",]+$/u);
    t.deepEqual(splitList(email), [email]);
    t.is(domainIsListed(email, ['acme.com']), email.endsWith('@acme.com'));
    t.true(email.endsWith(`@${domainOf(email)}`));
  }
});

test('splitting any text into a list loses separators and nothing else', (t) => {
  const property = fc.property(fc.array(fc.oneof(anyText(3), textOf(',; \t\n\u00a0', 3))), (pieces) => {
    const text = pieces.join('');
    const entries = splitList(text);
    t.is(entries.join(''), text.replace(/[,;\s]/g, ''));
    t.false(entries.includes(''));
    t.deepEqual(splitList(entries.join(',')), entries);
  });
  fc.assert(property, SEEDED);
});

const { clientOf } = createClientReader(['loopback', '10.0.0.0/8']);
const addressOf = (remoteAddress, forwarded) =>
  clientOf({ socket: { remoteAddress }, headers: { 'x-forwarded-for': forwarded } }).ip;
const stranger = fc.oneof(
  fc.tuple(fc.nat(255), fc.nat(255)).map(([a, b]) => `203.0.${a}.${b}`),
  fc.nat(0xffff).map((group) => `2001:db8:${group.toString(16)}::1`),
);
const proxy = fc.constantFrom('127.0.0.1', '::1', '10.1.2.3', '::ffff:10.0.0.1');
const hop = fc.oneof(fc.ipV4Extended(), fc.ipV6(), proxy, textOf([...'[]:.%, "f10', '::', 'unknown'], 8));
const forged = fc.array(hop).map((hops) => hops.join(', '));

test('whatever a visitor writes in X-Forwarded-For, they are the address that the trusted proxies saw', (t) => {
  const property = fc.property(forged, stranger, fc.array(proxy), proxy, (written, visitor, proxies, peer) => {
    t.is(addressOf(peer, [written, visitor, ...proxies].join(', ')), visitor);
    t.is(addressOf(visitor, written), visitor);
  });
  fc.assert(property, SEEDED);
});

test('whatever a trusted proxy reports, the result is an IP address with a network to count by', (t) => {
  const property = fc.property(proxy, forged, (peer, reported) => {
    const address = addressOf(peer, reported);
    t.not(isIP(address), 0);
    t.regex(networkOf(address), /^(\d+\.\d+\.\d+\.\d+|[\da-f:]+\/64)$/);
  });
  fc.assert(property, SEEDED);
});

test('a cookie is found by its whole name, and never inside another', (t) => {
  const name = fc.constantFrom('access_token', 'xaccess_token', 'access_token2', 'a access_token', 'other');
  const value = textOf(['access_token', '=', ' ', ',', 'x'], 4).map((text) => `${text}y`);
  const property = fc.property(fc.array(fc.tuple(name, value)), fc.constantFrom(';', '; '), (pairs, gap) => {
    const header = pairs.map((pair) => pair.join('=')).join(gap);
    t.is(readCookie(header, 'access_token'), pairs.find(([name]) => name === 'access_token')?.[1]);
  });
  fc.assert(property, SEEDED);
});

test('any rows come back from a backup as they were, however the file is cut into reads', async (t) => {
  const header = { gatehouse: '0.1.0', created_at: '2026-01-01T00:00:00.000Z', keys: {} };
  const awkward = textOf(['\n', '\r', '\u2028', '"', '\\', '\0', '\ud800', '😀', '{"sha256":""}'], 4);
  const cell = fc.oneof(fc.constant(null), fc.maxSafeInteger(), anyText(8), awkward);
  const entry = fc.constantFrom(...TABLES).chain((table) => {
    const cells = fc.tuple(...table.columns.map(() => cell));
    return cells.map((values) => ({ table, row: Object.fromEntries(table.columns.map((c, n) => [c, values[n]])) }));
  });
  const property = fc.asyncProperty(fc.array(entry), fc.integer({ min: 1, max: 300 }), async (entries, size) => {
    const pages = Readable.from(entries.map(({ table, row }) => [table, [row]]));
    const file = Buffer.from((await Readable.from(encode(header, pages)).toArray()).join(''));
    const reads = Array.from({ length: Math.ceil(file.length / size) }, (_, n) =>
      file.subarray(n * size, (n + 1) * size),
    );
    t.deepEqual(await Readable.from((await decode(Readable.from(reads))).rows).toArray(), entries);
  });
  await fc.assert(property, { ...SEEDED, numRuns: 100 });
});

test('a path means the same to the rules when its first letter is escaped, which is read the long way', (t) => {
  const pieces = ['/', '/', '/', 'a', 'B', '.', '-', '~', '_', '?', ';', ' ', '#', '%2e', '\\', '\n'];
  for (const rest of fc.sample(textOf(pieces, 7), { ...SEEDED, numRuns: 5000 }))
    t.is(pathForRules(`/a${rest}`), pathForRules(`/%61${rest}`), JSON.stringify(rest));
  t.deepEqual(['/', '/?a', '//', '?a', ''].map(pathForRules), ['/', '/', undefined, undefined, undefined]);
});
