import { existsSync, readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import type { ConnectionOptions, SecureVersion } from 'node:tls';
import type { ClientConfig } from 'pg';
import { RemediableError } from '../settings.ts';

export const LIMITS = ['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout'] as const;
export type Limits = Partial<Record<(typeof LIMITS)[number], number>>;

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'];
const TLS_VERSIONS = ['ssl_min_protocol_version', 'ssl_max_protocol_version'];
/** pg misreads or skips these, and would send the limits in a way that PgBouncer refuses. */
const READ_HERE = [
  ...['sslmode', 'sslrootcert', 'sslcert', 'sslkey', 'sslpassword', 'sslcrl', 'requiressl', 'uselibpqcompat'],
  ...['dbname', 'hostaddr', 'channel_binding', ...TLS_VERSIONS, ...LIMITS],
];
const READ_BY_PG = [
  ...['host', 'port', 'user', 'password', 'options', 'application_name', 'fallback_application_name'],
  ...['client_encoding', 'ssl', 'sslnegotiation', 'query_timeout'],
];
/** These only tune a connection, or choose among several hosts. Nothing is less safe without them. */
const HARMLESS =
  /^(connect_timeout|keepalives\w*|tcp_user_timeout|target_session_attrs|load_balance_hosts|sslcompression|sslsni|gssencmode)$/;
/** Where Debian, Red Hat, SUSE, and Alpine, BSD and macOS keep their authorities. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

interface Parts {
  /** The scheme, user, password, host and port. */
  origin: string;
  database: string;
  /** The query's `name=value` pairs, as they were typed. */
  pairs: string[];
  query: Partial<Record<string, string>>;
}

function partsOf(url: string): Parts {
  const [, origin = '', database = '', search = ''] = /^(\w+:\/\/[^/?]*)\/?([^?]*)\??(.*)$/s.exec(url) ?? [];
  const pairs = search.split('&').filter(Boolean);
  return { origin, database, pairs, query: Object.fromEntries(new URLSearchParams(search)) };
}

function hostOf({ origin, query }: Parts): string {
  return query.host || origin.replace(/^\w+:\/\/(.*@)?/s, '').replace(/:\d*$|[[\]]/g, '');
}

function asksForTls({ query }: Parts): boolean {
  if (query.sslmode) return query.sslmode !== 'disable';
  const namesFile = Boolean(query.sslrootcert || query.sslcert || query.sslkey || query.sslcrl);
  return namesFile || query.requiressl === '1' || query.ssl === 'true' || query.ssl === '1';
}

/** Why a URL cannot be used, as the rest of a sentence that begins with DATABASE_URL. */
export function urlProblem(url: string): string | undefined {
  const parts = partsOf(url);
  const { database, query } = parts;
  if (`${hostOf(parts)}${query.hostaddr ?? ''}${query.port ?? ''}`.includes(','))
    return 'names several hosts. Give one name that always leads to the primary.';
  if (query.hostaddr && !isIP(query.hostaddr)) return 'has a hostaddr that is no IP address. Give a name as the host.';
  if (database && query.dbname && ![query.dbname, encodeURIComponent(query.dbname)].includes(database))
    return 'names one database in its path and another in dbname. Remove dbname.';
  if (query.sslrootcert === 'system' && ['disable', 'no-verify'].includes(query.sslmode ?? ''))
    return `has sslrootcert=system, which sslmode=${query.sslmode} would not use. Write sslmode=verify-full.`;
  if (query.sslmode === 'verify-ca' && query.uselibpqcompat === 'true' && !query.sslrootcert)
    return 'has sslmode=verify-ca and no authority to verify against. Add sslrootcert=/path/to/ca.pem.';
  if (query.gssencmode === 'require' && !asksForTls(parts))
    return 'asks for GSSAPI encryption, which Gatehouse lacks. Write sslmode=verify-full in place of gssencmode.';
  const version = TLS_VERSIONS.find((name) => query[name] && !/^TLSv1(\.[123])?$/.test(query[name]));
  return version && `has an unknown ${version}. Write TLSv1.2 or TLSv1.3.`;
}

/** What a URL asks for and does not get. No value is quoted: it could be a secret. */
export function urlWarnings(url: string): string[] {
  const { query } = partsOf(url);
  const ignored = Object.keys(query)
    .filter((name) => !READ_HERE.includes(name) && !READ_BY_PG.includes(name) && !HARMLESS.test(name))
    .map((name) => (query[name] && /^\w{1,40}$/.test(name) ? name : 'a parameter'));
  const warnings = ignored.map(
    (name) => `DATABASE_URL has ${name}, which has no effect. Remove it; docs/scaling.md lists what is read.`,
  );
  if (query.sslmode && !SSL_MODES.includes(query.sslmode))
    warnings.push('DATABASE_URL has an unknown sslmode, which counts as verify-full. Write that, or disable.');
  if (query.channel_binding === 'require' && !(query.sslmode && verification(query) === 'full'))
    warnings.push('DATABASE_URL has channel_binding=require, which is not enforced. Write sslmode=verify-full.');
  return warnings;
}

/** Stricter than psql, which checks less or nothing under most modes, unless the URL asks for psql's meaning. */
function verification({ sslmode, sslrootcert, uselibpqcompat }: Parts['query']): 'none' | 'authority' | 'full' {
  // Anyone can get a certificate from one of the system's authorities, so there the name is all that counts.
  if (sslrootcert === 'system') return 'full';
  if (sslmode === 'disable') return 'none';
  if (uselibpqcompat !== 'true') return sslmode === 'no-verify' ? 'none' : 'full';
  if (sslmode === 'prefer') return 'none';
  if (sslmode === 'require') return sslrootcert ? 'authority' : 'none';
  return sslmode === 'verify-ca' ? 'authority' : 'full';
}

function fileOf(parameter: string, path: string | undefined): string | undefined {
  try {
    return path ? readFileSync(path, 'utf8') : undefined;
  } catch (error) {
    throw new RemediableError(
      `the file of ${parameter} cannot be read: ${(error as Error).message}`,
      `Check sslmode and ${parameter} in DATABASE_URL. Give the full path of a file that this user may read.`,
    );
  }
}

/** Undefined leaves Node's own list, on a system that keeps its authorities in no file. */
function systemAuthorities(): string | undefined {
  const bundle = fileOf('sslrootcert', process.env.SSL_CERT_FILE || SYSTEM_BUNDLES.find(existsSync));
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  return bundle && extra && existsSync(extra) ? `${bundle}\n${fileOf('sslrootcert', extra)}` : bundle;
}

function tlsOptions(parts: Parts): ConnectionOptions {
  const { query } = parts;
  const verified = verification(query);
  const host = hostOf(parts);
  return {
    ca: query.sslrootcert === 'system' ? systemAuthorities() : fileOf('sslrootcert', query.sslrootcert),
    cert: fileOf('sslcert', query.sslcert),
    key: fileOf('sslkey', query.sslkey),
    crl: fileOf('sslcrl', query.sslcrl)?.match(/-----BEGIN X509 CRL-----.*?-----END X509 CRL-----/gs) ?? undefined,
    passphrase: query.sslpassword,
    // A lower minimum than Node's own is never taken.
    ...(query.ssl_min_protocol_version === 'TLSv1.3' && { minVersion: 'TLSv1.3' }),
    ...(query.ssl_max_protocol_version && { maxVersion: query.ssl_max_protocol_version as SecureVersion }),
    ...(verified === 'none' && { rejectUnauthorized: false }),
    ...(verified === 'authority' && { checkServerIdentity: () => undefined }),
    // The certificate is for the host, whichever address is dialled.
    ...(query.hostaddr && host && (isIP(host) ? { host } : { servername: host })),
  };
}

export function limitsIn(url: string): Limits {
  const { query } = partsOf(url);
  const given = LIMITS.map((name) => [name, Number.parseInt(query[name] ?? '', 10)] as const);
  return Object.fromEntries(given.filter(([, milliseconds]) => milliseconds >= 0));
}

/** Reads the files that the URL names, so call it for each connection: certificates get renewed. */
export function clientConfig(url: string): ClientConfig {
  const parts = partsOf(url);
  const { origin, database, pairs, query } = parts;
  const ssl = asksForTls(parts) ? tlsOptions(parts) : query.sslmode === 'disable' ? false : undefined;
  // pg would put what these say in the place of `ssl`.
  const dropped = [...READ_HERE, ...(ssl === undefined ? [] : ['ssl', 'sslnegotiation'])];
  const kept = pairs.filter((pair) => !dropped.some((name) => new URLSearchParams(pair).has(name)));
  if (query.hostaddr) kept.push(`host=${query.hostaddr}`);
  return {
    connectionString: `${origin}/${database || encodeURI(query.dbname ?? '')}?${kept.join('&')}`,
    enableChannelBinding: query.channel_binding === 'require' || query.channel_binding === 'prefer',
    ...(ssl !== undefined && { ssl }),
    ...(query.sslnegotiation === 'direct' && { sslnegotiation: 'direct' }),
  };
}

/** What to change in the URL, for a connection that failed with one of these. The first match counts. */
const FIXES: [RegExp, string][] = [
  [
    /does not support SSL/,
    'Check sslmode in DATABASE_URL: no mode falls back to plain text. Turn TLS on in the server, or write ' +
      'sslmode=disable if the way to it is trusted.',
  ],
  [
    /ERR_TLS_CERT_ALTNAME_INVALID/,
    'Check sslmode and the host in DATABASE_URL: every mode verifies the name. Use a name from the certificate as the ' +
      'host, with hostaddr=ADDRESS if it does not resolve. To verify only the authority in sslrootcert, write ' +
      'sslmode=verify-ca&uselibpqcompat=true.',
  ],
  [
    /CERT_(HAS_EXPIRED|NOT_YET_VALID|REVOKED)|CRL/,
    "Renew the server's certificate, or check this machine's clock and any sslcrl in DATABASE_URL.",
  ],
  [
    /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY)|CERT_UNTRUSTED|CERT_SIGNATURE/,
    'Check sslmode in DATABASE_URL: every mode verifies the certificate. For a private authority or a self-signed ' +
      'certificate, add sslrootcert=/path/to/ca.pem there.',
  ],
  [
    /client certificate|certificate required|certificate authentication|ERR_OSSL/,
    "Check sslcert, sslkey and sslpassword in DATABASE_URL: this user's certificate, its key and the key's password.",
  ],
  [
    /no encryption|SSL off|SSL required/,
    'Check sslmode in DATABASE_URL: without it there is no TLS. Write sslmode=verify-full, or admit this user and ' +
      'machine in pg_hba.conf.',
  ],
  [
    /unsupported startup parameter/,
    'PgBouncer does not pass options on. Remove it from DATABASE_URL, and set each with: ALTER ROLE user SET name = value',
  ],
  [/SSL/, 'Check sslmode and the other TLS parameters in DATABASE_URL against the server.'],
];

/** Adds the fix to a failure to connect, where the URL holds one. */
export function withFix(error: unknown): unknown {
  if (!(error instanceof Error) || error instanceof RemediableError) return error;
  const words = `${(error as NodeJS.ErrnoException).code} ${error.message}`;
  const [, fix] = FIXES.find(([pattern]) => pattern.test(words)) ?? [];
  return fix ? new RemediableError(error.message.trim(), fix) : error;
}
