import type { Database } from '../db/connect.ts';
import type { Method } from '../db/tables.ts';
import type { Clock } from './time.ts';

/** Present only while metrics are on. */
export interface Meter {
  signIn(method: Method, result: 'ok' | 'refused'): void;
  assertionRejected(reason: string): void;
  keyFetch(result: 'ok' | 'failed'): void;
  cacheLookup(hit: boolean): void;
  /** `event` is `token`, `denied`, `logout_sent`, or a kind of failure. */
  openId(app: string, event: string): void;
  gateDecision(app: string, decision: string, seconds: number): void;
}

/** What the parts of the core are themselves built from. */
export interface Runtime {
  db: Database;
  clock: Clock;
  meter?: Meter;
  /** For lines that a stranger or an outage can cause at will. */
  warnSparingly(kind: string, fields: object, message: string): void;
}
