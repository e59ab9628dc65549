import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import { holdsPin, pinned } from './pins.ts';
import { badText, badValue, damage, spoilValue } from './values.ts';

// A request is { method, host, path, query, headers } and perhaps one of `form`, `multipart` and `json`. Fields are objects
// in which a list repeats its name. `strayed` marks one that may no longer be for the route that it was made for.

const BOUNDARY = 'fuzz0boundary';
const METHODS = 'GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT PROPFIND QUERY M-SEARCH get'.split(' ');
const HEADERS = {
  accept: ['application/json', 'text/event-stream', '*/*;q=x', 'text/html;q=0'],
  'accept-encoding': ['gzip', 'br;q=0, *'],
  'accept-language': ['de', '*;q=2'],
  'access-control-request-headers': ['authorization'],
  'access-control-request-method': ['PUT'],
  authorization: ['Bearer ', 'Bearer gth_', 'DPoP x', 'Digest a="'],
  'cdn-loop': ['cloudflare'],
  'cf-access-jwt-assertion': ['e30.e30.e30'],
  'cf-connecting-ip': ['192.0.2.1', '2001:db8::1'],
  'cf-ray': ['1-AMS'],
  'content-encoding': ['gzip', 'br', 'deflate', 'zstd', 'identity', 'gzip, gzip'],
  cookie: ['access_token=', 'gatehouse_app=%', 'CF_Authorization=e30.e30.', '=; ;=', 'a="'],
  dpop: ['e30.e30.e30'],
  forwarded: ['for="[::1'],
  'if-modified-since': ['Thu, 01 Jan 1970 00:00:00 GMT'],
  'if-none-match': ['*', 'W/"'],
  origin: ['null', 'https://elsewhere.invalid', 'https://friend.test'],
  range: ['bytes=0-0,-1', 'bytes=9-1'],
  referer: ['https://elsewhere.invalid/', 'http://['],
  'remote-user': ['forged@example.com'],
  remote_user: ['forged@example.com'],
  'sec-fetch-dest': ['document', 'iframe', 'empty'],
  'sec-fetch-mode': ['navigate', 'cors', 'websocket'],
  'sec-fetch-site': ['cross-site', 'same-site', 'none'],
  te: ['trailers'],
  trailer: ['x-sum'],
  'user-agent': ['Mozilla/5.0 (iPhone; CPU iPhone OS 17_6 like Mac OS X) Version/17.6 Safari/604.1', 'git/2.40'],
  'x-csrf-token': ['x'],
  'x-forwarded-for': ['192.0.2.1, unknown', '[2001:db8::1]:80', '::ffff:192.0.2.1', '2001:db8::1%1', ','],
  'x-forwarded-host': ['elsewhere.invalid', 'a:b:c'],
  'x-forwarded-proto': ['https', 'ftp, http'],
  'x-http-method-override': ['DELETE'],
};
/** With one of these, the server may rightly wait for more. */
const FRAMING = {
  connection: ['keep-alive', 'upgrade', 'close, remote-user, cookie'],
  'content-length': ['0', '1', '-1', '99999999', '18446744073709551616', '1, 1'],
  expect: ['100-continue', 'other'],
  'transfer-encoding': ['chunked', 'gzip, chunked', 'identity'],
  upgrade: ['websocket', 'h2c'],
};
const TYPES = [
  ...['application/json', 'application/x-www-form-urlencoded', 'text/plain', 'application/x+json', '/', ';', ''],
  ...['multipart/form-data', 'multipart/form-data; boundary=', `multipart/mixed; boundary="${BOUNDARY}`],
];

const asText = (value) => (typeof value === 'string' ? value : (JSON.stringify(value) ?? ''));
// biome-ignore lint/suspicious/noControlCharactersInRegex: the HTTP parser would stop these before any of our code ran
const asHeader = (text) => Buffer.from(text.replace(/[\0-\x08\n-\x1f\x7f]/g, '')).toString('latin1');
const pairsOf = (fields) => Object.entries(fields).flatMap(([name, value]) => [value].flat().map((one) => [name, one]));
/** A lone surrogate becomes the bytes that a careless client would send for it. */
export const percent = (text) => encodeURIComponent(text.toWellFormed()).replaceAll('%EF%BF%BD', '%ED%A0%80');
const urlEncoded = (fields) =>
  pairsOf(fields)
    .map(([name, value]) => `${percent(name)}=${percent(asText(value))}`)
    .join('&');

function multipart(fields) {
  const parts = pairsOf(fields).flatMap(([name, value]) => {
    const isFile = Buffer.isBuffer(value?.bytes);
    const file = isFile ? `; filename="${value.filename}"\r\nContent-Type: application/octet-stream` : '';
    const head = `--${BOUNDARY}\r\nContent-Disposition: form-data; name="${name}"${file}\r\n\r\n`;
    return [head, isFile ? value.bytes : asText(value), '\r\n'];
  });
  return Buffer.concat([...parts, `--${BOUNDARY}--\r\n`].map((part) => Buffer.from(part)));
}

function bodyOf(request, standIns) {
  const pin = (fields) => pinned('', fields, standIns);
  if (request.form) return ['application/x-www-form-urlencoded', Buffer.from(urlEncoded(pin(request.form)))];
  if (request.multipart) return [`multipart/form-data; boundary=${BOUNDARY}`, multipart(pin(request.multipart))];
  if ('json' in request) return ['application/json', Buffer.from(JSON.stringify(pin(request.json)) ?? '')];
  return [];
}

function spoilFields(random, fields, vocabulary) {
  const names = Object.keys(fields).filter((name) => name !== '_csrf' || random.chance(0.2));
  const name = names.length > 0 && random.chance(0.8) ? random.pick(names) : random.pick(vocabulary);
  const { [name]: good, ...others } = fields;
  return random.either(
    ...Array(5).fill(() => ({ ...fields, [name]: badText(random, typeof good === 'string' ? good : '') })),
    () => ({ ...fields, [name]: [good ?? '', badText(random)] }),
    () => ({ ...fields, [name]: badValue(random, good) }),
    () => ({ ...others, [name + random.pick(['[]', '[a]', '[__proto__]', '[0][0]', '.a', '[99999]'])]: good ?? '' }),
    () => others,
  );
}

export function spoilPath(random, path) {
  const at = 1 + random.below(path.length);
  const text = random.either(
    () => percent(badText(random)),
    () => random.pick(['%', '%ff', '%00', '%2f', '/', '/.', '/../', '/%2e%2e/', '/..;/', '\\', ';a', '#', '\xe9']),
  );
  return path.slice(0, at) + text + path.slice(at);
}

/** One thing wrong in what the request says. */
export function spoil(random, request, vocabulary) {
  const withHeader = (name, value) => ({ ...request, headers: [...request.headers, [name, asHeader(value)]] });
  const part = ['form', 'multipart'].find((name) => request[name]) ?? 'query';
  const fault = random.weighted({ field: 14, query: 1, header: 4, ownHeader: 1, path: 1, line: 1 });
  if (fault === 'field' && 'json' in request) return { ...request, json: spoilValue(random, request.json) };
  if (fault === 'field') return { ...request, [part]: spoilFields(random, request[part], vocabulary) };
  if (fault === 'query') return { ...request, query: spoilFields(random, request.query, vocabulary) };
  if (fault === 'header') {
    const name = random.pick(Object.keys(HEADERS));
    const usual = random.pick(HEADERS[name]);
    const others = request.headers.filter(([other]) => other !== name || random.chance(0.5));
    return { ...request, headers: [...others, [name, asHeader(random.chance(0.5) ? usual : badText(random, usual))]] };
  }
  if (fault === 'ownHeader') {
    const chosen = random.pick(request.headers.filter(([, value]) => !value.startsWith('Basic ')));
    if (!chosen) return withHeader('cookie', badText(random));
    const spoilt = [chosen[0], asHeader(badText(random, chosen[1]))];
    return { ...request, strayed: true, headers: request.headers.map((each) => (each === chosen ? spoilt : each)) };
  }
  if (fault === 'path') return { ...request, strayed: true, path: spoilPath(random, request.path) };
  return {
    ...request,
    strayed: true,
    ...random.either(
      () => ({ method: random.pick(METHODS) }),
      () => ({ host: asHeader(badText(random, request.host)) }),
      () => ({
        path: random.pick(['*', `http://${request.host}${request.path}`, `/${request.path}`, 'http://[', '//a@']),
      }),
    ),
  };
}

function chunked(random, body) {
  const at = random.below(body.length);
  const pieces = [body.subarray(0, at), body.subarray(at)].filter(({ length }) => length > 0);
  const chunks = pieces.flatMap((piece) => [
    `${piece.length.toString(16)}${random.pick(['', ';a=b'])}\r\n`,
    piece,
    '\r\n',
  ]);
  const last = `0\r\n${random.pick(['', 'remote-user: forged@example.com\r\n'])}\r\n`;
  return Buffer.concat([...chunks, last].map((chunk) => Buffer.from(chunk)));
}

/**
 * The bytes to send. With `isRough`, one thing is wrong in how they say it. `isWhole` tells that the server has all that it
 * was promised, and so owes an answer.
 */
export function encode(random, request, standIns, isRough) {
  let [type, body] = bodyOf(request, standIns);
  const query = urlEncoded(pinned('', request.query, standIns));
  const headers = [['host', request.host], ...request.headers];
  const isPinned = holdsPin(
    Buffer.concat([Buffer.from(query + headers.map((each) => each.join(': '))), body ?? Buffer.alloc(0)]),
  );
  const harmless = { type: 2, compressed: 2, chunked: 1, cut: 2, twice: 1, upgrade: 1, old: 1 };
  const fault = isRough && random.weighted(isPinned ? harmless : { ...harmless, body: 6, framing: 3, bytes: 6 });

  if (fault === 'type')
    type = random.pick([...TYPES, `${type}; charset=${random.pick(['utf-16', 'latin1', 'x', '"'])}`]);
  if (fault === 'body' && body) body = damage(random, body);
  if (fault === 'compressed' && body) {
    const [name, compress] = random.pick(
      Object.entries({ gzip: gzipSync, deflate: deflateSync, br: brotliCompressSync }),
    );
    body = compress(random.chance(0.1) ? Buffer.alloc(1 << 20) : body);
    if (!isPinned && random.chance(0.6)) body = damage(random, body);
    headers.push(['content-encoding', name]);
  }
  if (type !== undefined) headers.push(['content-type', type]);
  if (fault === 'chunked') {
    body = chunked(random, body ?? Buffer.alloc(0));
    headers.push(['transfer-encoding', 'chunked']);
  } else if (body) headers.push(['content-length', body.length]);
  if (fault === 'framing') {
    const name = random.pick(Object.keys(FRAMING));
    if (random.chance(0.5) && headers.at(-1)[0] === 'content-length') headers.pop();
    headers.push([name, random.pick(FRAMING[name])]);
  }
  if (fault === 'upgrade') headers.push(['connection', 'upgrade'], ['upgrade', random.pick(FRAMING.upgrade)]);
  else if (fault !== 'twice') headers.push(['connection', 'close']);

  const line = `${request.method} ${request.path}${query && `?${query}`} HTTP/${fault === 'old' ? '1.0' : '1.1'}`;
  const head = [line, ...headers.map((header) => header.join(': ')), '', ''].join('\r\n');
  let bytes = Buffer.concat([Buffer.from(head, 'latin1'), body ?? Buffer.alloc(0)]);
  if (fault === 'bytes') bytes = damage(random, bytes);
  if (fault === 'cut') bytes = bytes.subarray(0, random.below(bytes.length));
  if (fault === 'twice') bytes = Buffer.concat([bytes, bytes]);
  const isWhole = !['bytes', 'cut', 'twice', 'framing', 'upgrade'].includes(fault);
  return {
    bytes,
    isWhole,
    strayed: request.strayed || fault === 'bytes',
    leaves: !isWhole && random.pick(['end', 'end', 'reset']),
  };
}
