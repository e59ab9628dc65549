import { isIP } from 'node:net';

export const LIMITS = ['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout'] as const;
const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'];
const TLS_VERSIONS = ['ssl_min_protocol_version', 'ssl_max_protocol_version'];
/** pg misreads or skips these, and would send the limits in a way that PgBouncer refuses. */
export const READ_HERE = [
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
export interface Parts {
  /** The scheme, user, password, host and port. */
  origin: string;
  database: string;
  /** The query's `name=value` pairs, as they were typed. */
  pairs: string[];
  query: Partial<Record<string, string>>;
}

export function partsOf(url: string): Parts {
  const [, origin = '', database = '', search = ''] = /^(\w+:\/\/[^/?]*)\/?([^?]*)\??(.*)$/s.exec(url) ?? [];
  const pairs = search.split('&').filter(Boolean);
  return { origin, database, pairs, query: Object.fromEntries(new URLSearchParams(search)) };
}

export function hostOf({ origin, query }: Parts): string {
  return query.host || origin.replace(/^\w+:\/\/(.*@)?/s, '').replace(/:\d*$|[[\]]/g, '');
}

export function asksForTls({ query }: Parts): boolean {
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
export function verification({ sslmode, sslrootcert, uselibpqcompat }: Parts['query']): 'none' | 'authority' | 'full' {
  // Anyone can get a certificate from one of the system's authorities, so there the name is all that counts.
  if (sslrootcert === 'system') return 'full';
  if (sslmode === 'disable') return 'none';
  if (uselibpqcompat !== 'true') return sslmode === 'no-verify' ? 'none' : 'full';
  if (sslmode === 'prefer') return 'none';
  if (sslmode === 'require') return sslrootcert ? 'authority' : 'none';
  return sslmode === 'verify-ca' ? 'authority' : 'full';
}
