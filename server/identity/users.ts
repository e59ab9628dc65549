import { randomUUID } from 'node:crypto';
import type { Knex } from 'knex';
import { domainOf, twinOf } from '../config/addresses.ts';
import { ROLES, type Role } from '../config/settings.ts';
import type { Change } from './change.ts';
import { randomId } from './secrets.ts';
import { closeSetupIfDue } from './setup-state.ts';
import { isoTime, type User } from './types.ts';

export const MAX_NAME_LENGTH = 200;
export const MAX_GROUPS = 50;

export interface UserRow {
  id: string;
  email: string;
  name: string;
  role: Role;
  /** A JSON array. */
  groups: string;
  password_hash: string | null;
  /** Changes whenever the person's credentials are reset, which voids any sign-in that is half done. */
  stamp: string;
  /** Set once an admin has added or invited the person. */
  invited_at: number | null;
  deactivated_at: number | null;
  created_at: number;
  last_sign_in_at: number | null;
}

export interface NewUser {
  /** Already normalised. */
  email: string;
  name?: string;
  role?: Role;
  groups?: string[];
  passwordHash?: string;
  invited?: boolean;
}

export function toUser(row: UserRow): User {
  return {
    id: row.id,
    email: row.email,
    name: row.name,
    role: row.role,
    groups: JSON.parse(row.groups),
    active: row.deactivated_at === null,
    created_at: isoTime(row.created_at),
    last_sign_in_at: isoTime(row.last_sign_in_at),
  };
}

/** An address finds the account that has exactly it, or else the one that has its twin. */
export async function findUser(db: Knex, by: { id: string } | { email: string }): Promise<UserRow | undefined> {
  const exact = await db<UserRow>('users').where(by).first();
  const twin = !exact && 'email' in by && twinOf(by.email);
  return twin ? db<UserRow>('users').where({ email: twin }).first() : exact;
}

/** The address and its twin, unless each has an account of its own, as release 0.1.0 allowed. */
export async function spellingsOf(db: Knex, email: string): Promise<string[]> {
  const twin = twinOf(email);
  if (!twin) return [email];
  const accounts = await db<UserRow>('users').whereIn('email', [email, twin]).pluck('id');
  return accounts.length > 1 ? [email] : [email, twin];
}

/** Nobody has used the account yet, so a first way in is no news to its owner. */
export function isNewcomer(user: UserRow): boolean {
  return user.password_hash === null && user.last_sign_in_at === null;
}

export function hasRole(user: Pick<User, 'role'>, least: Role): boolean {
  return ROLES.indexOf(user.role) >= ROLES.indexOf(least);
}

/** An empty list is the caller's to judge: it means different things for Access and for OpenID providers. */
export function domainIsListed(email: string, domains: readonly string[]): boolean {
  return domains.includes(domainOf(email)) || domains.includes(domainOf(twinOf(email) ?? email));
}

/** One line of well-formed text, without the characters that reorder what follows them. */
export function cleanName(text: string): string {
  return text
    .toWellFormed()
    .replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]+/gu, ' ')
    .trim();
}

export function characterCount(text: string): number {
  return [...text].length;
}

/** The caller has checked, in this same change, that the address is free. */
export async function insertUser(change: Change, fields: NewUser): Promise<UserRow> {
  const name = cleanName(fields.name ?? '') || fields.email.slice(0, fields.email.indexOf('@'));
  const groups = [...new Set(fields.groups)];
  const row: UserRow = {
    id: randomUUID(),
    email: fields.email,
    name: [...name].slice(0, MAX_NAME_LENGTH).join(''),
    role: fields.role ?? 'analyst',
    groups: JSON.stringify(groups),
    password_hash: fields.passwordHash ?? null,
    stamp: randomId(),
    invited_at: fields.invited ? change.now : null,
    deactivated_at: null,
    created_at: change.now,
    last_sign_in_at: null,
  };
  await change.tx('users').insert(row);
  await change.audit('user.created', row.email, { after: { name: row.name, role: row.role, groups } });
  if (row.role === 'admin') await closeSetupIfDue(change);
  return row;
}

export async function renewStamp(change: Change, user: UserRow): Promise<UserRow> {
  const stamp = randomId();
  await change.tx('users').where({ id: user.id }).update({ stamp });
  return { ...user, stamp };
}
