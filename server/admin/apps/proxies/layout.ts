import { IDENTITY_NAMES } from '../../../http/request/claimed-identity.ts';

// The files in docs/deploy and the settings on an app's page are written by the same functions. Only names, hosts and
// header names go in, which the schema holds to letters, digits and a few signs: never a title or a path.

/** An app that the proxy reaches itself, after asking Gatehouse. */
export interface Site {
  name: string;
  /** Its public origin. */
  url: string;
  /** Where it listens, as `host:port`. */
  address: string;
  /** Gatehouse then answers for its resource metadata. Any other app may have its own. */
  hasMcp?: boolean;
}

export interface Layout {
  /** Sets one app's settings apart from another's in the same proxy. */
  label?: string;
  /** Where Gatehouse listens, as `host:port`. */
  gatehouse: string;
  /** A host name that goes to Gatehouse whole: its own, or that of an app whose proxy it is. */
  passedHost?: string;
  sites: Site[];
  /** The names in the sites' `headers`. */
  headers: string[];
}

/** Where the recipes listen, for a tunnel or load balancer that ends TLS. */
export const PROXY_PORT = 8080;

/** A check's 200 always holds these. */
export const ALWAYS_SENT = [
  'Remote-User',
  'Remote-Email',
  'Remote-Name',
  'Remote-Role',
  'Remote-Groups',
  'X-Gatehouse-Assertion',
];

export function withoutRepeats(names: string[], known: string[] = []): string[] {
  const seen = new Set(known.map((name) => name.toLowerCase()));
  return names.filter((name) => !seen.has(name.toLowerCase()) && seen.add(name.toLowerCase()));
}

/** A check holds these only for an app that has them in `headers`. The first two are so usual that every recipe has them. */
export function ownHeaders({ headers }: Layout): string[] {
  return withoutRepeats(['X-Remote-User', 'X-WebAuth-User', ...headers], ALWAYS_SENT);
}

export function capitalised(name: string): string {
  return name.replace(/\b[a-z]/g, (letter) => letter.toUpperCase());
}

/** What an app might believe or route by, though any visitor can write it. */
export const REMOVED_NAMES = [
  ...['X-Original-URL', 'X-Rewrite-URL', 'Forwarded', 'X-Real-IP', 'True-Client-IP', 'Proxy'],
  ...IDENTITY_NAMES.map(capitalised),
];

export function hostnameOf({ url }: Site): string {
  return new URL(url).hostname;
}

export function linesOf<T>(items: readonly T[], indent: string, line: (item: T, index: number) => string): string {
  return items.flatMap((item, index) => line(item, index).split('\n')).join(`\n${indent}`);
}

/** Leaves out what does not apply. */
export function paragraphs(...parts: (string | false | undefined)[]): string {
  return `${parts.filter(Boolean).join('\n\n')}\n`;
}
