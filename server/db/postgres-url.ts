import { existsSync, readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import type { ConnectionOptions, SecureVersion } from 'node:tls';
import type { ClientConfig } from 'pg';
import {
  asksForTls,
  hostOf,
  LIMITS,
  type Parts,
  partsOf,
  READ_HERE,
  verification,
} from '../config/env/postgres-url.ts';
import { RemediableError } from './failures.ts';

export type Limits = Partial<Record<(typeof LIMITS)[number], number>>;

/** Where Debian, Red Hat, SUSE, and Alpine, BSD and macOS keep their authorities. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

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
