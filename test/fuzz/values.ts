// Bad text, bad JSON and bad bytes. No host in here exists, and pins.ts keeps all of it out of the fields that name one.

const words = (text) => text.trim().split(/\s+/);

const SIGNS = [
  ...words(
    String.raw`% %00 %0d%0a %ff %c0%ae %e0%a4%a %25 %2e%2e %2f %5c %u0000 .. /../ // \ \\ ; , : = & ? # @ * _ + -`,
  ),
  ...words(`" ' \` < > [ ] { } ( ) | ~ $& {{7*7}} {% <script> =1+1`),
  ...[
    '\0',
    '\r\n',
    '\n',
    '\r',
    '\t',
    ' ',
    '\x7f',
    '\x1b',
    '\x85',
    '\xa0',
    '\xff',
    '\ud800',
    '\udc00',
    '\ufeff',
    '\uffff',
  ],
  ...['\u2028', '\u202e', '\u200d', '\u0301', 'İ', 'ß', 'ſ', 'K', 'ﷺ', '。', '＠', '😀', '日本'],
];
const NUMBERS = words(`0 -0 -1 1 1.5 1e3 1e999 0x10 NaN Infinity 255 65536 2147483648 4294967296 9007199254740993
  9223372036854775808 -9223372036854775809 8640000000000001 99999999999999999999999 ٣`);
const NAMES = words(
  '__proto__ constructor prototype toString valueOf hasOwnProperty length then null undefined true false on',
);
const DATES =
  words(`0000-00-00 0000-01-01 0001-01-01T00:00:00Z 1969-12-31 2031-02-30 9999-12-31 9999-12-31T23:59:59-23:59
  +275760-09-13T00:00:00.000Z -000001-01-01T00:00:00Z 2031-01-01T24:00 2031-01-01T23:59:60Z 31/12/2031`);
const ADDRESSES = [
  ...words(`@ a@ @example.com a@b@example.com "a"@example.com a@[::1] a@xn--.invalid a@xn--a.invalid a@example.com. ä@bücher.invalid
    ::1 ::ffff:192.0.2.1 2001:db8::1%1 192.0.2.256 192.0.2.0/33 192.0.2.0/0 ::/129 [::1 0x7f.1`),
  ...words(String.raw`https://elsewhere.invalid/ //elsewhere.invalid /\elsewhere.invalid http://[ http://a.invalid:99999 http://%zz
    https://a:b@elsewhere.invalid javascript:alert(1) data:,x app.invalid:/cb http://xn--.invalid`),
];
const SHAPES = words(
  '[] {} [[]] {"a":1} [null] {"__proto__":{"a":1}} "" e30.e30. bnVsbA.bnVsbA.bnVsbA a.b.c.d.e gth_ W10 bnVsbA',
);

export function badText(random, good = '') {
  const at = random.below(good.length + 1);
  return random.either(
    () => '',
    () => random.pick(SIGNS),
    () => random.pick(NUMBERS),
    () => random.pick(NAMES),
    () => random.pick(random.pick([DATES, ADDRESSES, ADDRESSES, SHAPES])),
    () => random.some(8, () => random.pick(random.pick([SIGNS, NAMES]))).join(''),
    () => random.pick([...SIGNS, 'a', 'a.', '9', 'a ', '/a']).repeat(random.pick([33, 65, 256, 1025, 3000, 9000])),
    () => good.slice(0, at) + random.pick(SIGNS) + good.slice(at),
    () => good + random.pick(SIGNS),
    () => good.slice(0, at),
    () => random.pick([good.toUpperCase(), `${good} ${good}`, `${good},${good}`]),
    () => Buffer.from(JSON.stringify([random.pick(NUMBERS), random.pick(SIGNS)])).toString('base64url'),
  );
}

export function badValue(random, good = undefined) {
  if (random.chance(0.55)) return badText(random, typeof good === 'string' ? good : '');
  return random.either(
    () => random.pick([null, true, false, [], {}, [null], [[]], [good], [good, good]]),
    () => random.pick([0, -1, 1.5, 2 ** 31, 2 ** 53, 1e308, -1e308, 5e-324]),
    () => random.some(3, () => badText(random)),
    () => Array.from({ length: random.pick([51, 1001]) }, random.word),
    () => JSON.parse(`{"${random.pick(NAMES)}":${random.pick(['null', '1', '{"role":"admin"}'])}}`),
    () => JSON.parse('['.repeat(500) + ']'.repeat(500)),
  );
}

/** A copy with one thing wrong, at any depth. */
export function spoilValue(random, value, depth = 0) {
  const keys = typeof value === 'object' && value !== null ? Object.keys(value) : [];
  if (keys.length === 0 || random.chance(depth === 0 ? 0.05 : 0.3)) return badValue(random, value);
  const copy = Array.isArray(value) ? [...value] : { ...value };
  const key = random.pick(keys);
  if (random.chance(0.15)) delete copy[key];
  else Object.defineProperty(copy, key, { value: spoilValue(random, value[key], depth + 1) });
  return copy;
}

export function damage(random, bytes) {
  const at = random.below(bytes.length + 1);
  const end = at + random.below(random.pick([2, 8, 64]));
  const splice = (middle, from = at) => Buffer.concat([bytes.subarray(0, at), middle, bytes.subarray(from)]);
  return random.either(
    () => bytes.subarray(0, at),
    () => splice(Buffer.from([(bytes[at] ?? 0) ^ (1 << random.below(8))]), at + 1),
    () => splice(Buffer.alloc(0), end),
    () => splice(bytes.subarray(at, end)),
    () => splice(random.bytes(16), end),
    () => splice(Buffer.from(random.pick(SIGNS), random.pick(['utf8', 'latin1']))),
    () => splice(Buffer.from(random.pick(NUMBERS))),
  );
}

/** Like a credential, and certainly not one: what is signed or looked up has changed. */
export function forge(random, credential) {
  const encode = (value) => Buffer.from(JSON.stringify(value) ?? '').toString('base64url');
  const parts = credential.split('.');
  const at = credential.length - 4 - random.below(12);
  const flipped = credential.slice(0, at) + (credential[at] === 'A' ? 'B' : 'A') + credential.slice(at + 1);
  if (parts.length !== 3) return random.chance(0.5) ? flipped : badText(random, flipped);
  const [header, claims] = parts.slice(0, 2).map((part) => JSON.parse(Buffer.from(part, 'base64url').toString()));
  const alg = random.pick(['none', 'None', 'HS256', 'RS256', 'ES256', 'EdDSA', '']);
  return random.either(
    () => flipped,
    () => badText(random, flipped),
    () => `${encode({ ...header, alg })}.${parts[1]}.`,
    () => `${encode({ ...header, crit: badValue(random), b64: badValue(random) })}.${parts[1]}.${parts[2]}`,
    () => `${encode({ ...header, kid: badValue(random), forged: true })}.${parts[1]}.${parts[2]}`,
    () =>
      `${parts[0]}.${encode({ ...claims, [random.pick(['exp', 'iat', 'sid', 'email'])]: badValue(random), forged: true })}.${parts[2]}`,
  );
}
