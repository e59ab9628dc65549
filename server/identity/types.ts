import type { Logger } from '../config/log.ts';
import type { Role, Settings } from '../config/settings.ts';
import type { Database } from '../db/connect.ts';
import type { Backlog } from './backlog.ts';
import type { CredentialCache } from './cache.ts';
import type { PasswordHasher } from './password-hasher.ts';
import type { Secrets } from './secrets.ts';
import type { User } from './user.ts';

/** Milliseconds since 1970. */
export type Clock = () => number;

export type Method = 'cloudflare' | 'password' | 'google' | 'oidc' | 'email' | 'passkey' | 'token' | 'setup';

export type { User };

/** Who a verified credential names. The cache shares one between requests, so nothing may change it. */
export interface Principal {
  readonly user: Readonly<User>;
  readonly method: Method;
  /** The session's id or, for the method `token`, the personal token's. */
  readonly credentialId: string;
  /** When the person last proved who they are: for Access, when the assertion was issued. */
  readonly authenticatedAt: number;
  readonly expiresAt: number;
}

export interface Client {
  address: string;
  userAgent?: string;
}

/** Who makes a change, as the audit log names them: a person's address, or a source such as "command line". */
export interface Actor {
  name?: string;
  userId?: string;
  address?: string;
  /** Set when a personal token acts, which may do less than its owner. */
  tokenId?: string;
  /** What a request was admitted on. A change commits only while that still holds. */
  admittedAs?: { credentialId: string; role: Role };
}

export type Refused<Reason extends string> = { ok: false; reason: Reason };

/** Present only while metrics are on. */
export interface Meter {
  signIn(method: Method, result: 'ok' | 'refused'): void;
  assertionRejected(reason: string): void;
  keyFetch(result: 'ok' | 'failed'): void;
  cacheLookup(hit: boolean): void;
  gateDecision(app: string, decision: string, seconds: number): void;
}

/** What the rules need to run. One is built for each instance and passed to every function here. */
export interface Identity {
  settings: Settings;
  clock: Clock;
  log: Logger;
  /** For lines that a stranger or an outage can cause at will. */
  warnSparingly(kind: string, fields: object, message: string): void;
  db: Database;
  secrets: Secrets;
  hasher: PasswordHasher;
  cache: CredentialCache;
  backlog: Backlog;
  meter?: Meter;
}

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
/** What is dated this far ahead was made under a wrong clock, and must not last until that date. */
export const CLOCK_ERROR = DAY;

export function isoTime(time: number): string;
export function isoTime(time: number | null): string | null;
export function isoTime(time: number | null): string | null {
  return time === null ? null : new Date(time).toISOString();
}
