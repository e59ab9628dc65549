import { distance } from 'fastest-levenshtein';
import type { Role } from '../../../config/settings.ts';

export const MAX_IMPORT_BYTES = 5 * 1024 * 1024;
export const MAX_IMPORT_PEOPLE = 10_000;
export const TOO_LARGE = 'The file is larger than the limit of 5 MiB. Split it, or remove columns that are not needed.';

export interface ReadOptions {
  /** Completes names that are no address. */
  domain?: string;
  /** For a file that is not Unicode. */
  encoding?: string;
}

export type Format = 'table' | 'list' | 'authelia' | 'htpasswd';

/** One person as a file spells them. Nothing in it has been checked, except what `problems` says. */
export interface Entry {
  line: number;
  email?: string;
  name?: string;
  username?: string;
  role?: string;
  groups?: string[];
  disabled?: boolean;
  guest?: boolean;
  ends?: string;
  hash?: string;
  problems?: string[];
}

export interface Entries {
  format: Format;
  entries: Entry[];
  notes: string[];
}

export interface ImportedPerson {
  email: string;
  name: string;
  username?: string;
  role: Role;
  groups: string[];
  active: boolean;
  guest: boolean;
  expiresAt: number | null;
  passwordHash?: string;
  /** They have a password, whose hash cannot be used here. */
  losesPassword: boolean;
}

/** A row with `problems` stops the import. Its `person` then holds what could be read. */
export interface Row {
  line: number;
  person: ImportedPerson;
  /** The row itself could not be taken apart, so it may hide other people. */
  isDamaged: boolean;
  problems: string[];
  notes: string[];
}

export type PeopleFile = { ok: true; format: Format; rows: Row[]; notes: string[] };
export type ReadOutcome = PeopleFile | { ok: false; problem: string };

/** Ends the reading of a file that cannot be taken apart into rows. */
export class UnreadableFile extends Error {
  override name = 'UnreadableFile';
}

/** A piece of the file, safe for a page and a terminal. What may be a password's hash is never repeated. */
export function quoted(text: string): string {
  const safe = text.replace(/\$\w[\w-]*\$.*|\{[A-Z0-9]+\}.*/s, '…').replace(/\p{C}/gu, '\ufffd');
  return `“${safe.length > 80 ? `${safe.slice(0, 80).toWellFormed()}…` : safe}”`;
}

/** The name that `typed` misses by one letter, or by two that are swapped. */
export function misspelt(typed: string, names: string[]): string | undefined {
  const sorted = (text: string): string => [...text].sort().join('');
  return names.find((name) => distance(typed, name) <= (sorted(typed) === sorted(name) ? 2 : 1));
}

const YES = ['true', 'yes', 'y', '1', 'on', 'x', 'wahr', 'ja', 'vrai', 'oui', 'verdadero', 'sí'];
const NO = ['false', 'no', 'n', '0', 'off', 'falsch', 'nein', 'faux', 'non', 'falso'];

/** Spreadsheets save TRUE and FALSE in their own language. Undefined for anything else. */
export function yesOrNo(text: string): boolean | undefined {
  const word = text.trim().toLowerCase();
  return YES.includes(word) ? true : NO.includes(word) ? false : undefined;
}
