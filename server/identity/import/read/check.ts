import { z } from 'zod';
import { GROUP_NAME, newEmailProblem, normalizeEmail } from '../../../config/emails.ts';
import type { Role } from '../../../config/settings.ts';
import { importHash } from '../../../core/imported-hashes.ts';
import { characterCount, cleanName } from '../../../core/text.ts';
import { DAY } from '../../../core/time.ts';
import { USERNAME } from '../../users/usernames.ts';
import { MAX_GROUPS, MAX_NAME_LENGTH } from '../../users/users.ts';
import { type Entry, type ImportedPerson, quoted, type Row } from './file.ts';

const ROLE_WORDS = new Map<string, Role>([
  ['admin', 'admin'],
  ['administrator', 'admin'],
  ['analyst', 'analyst'],
  ['member', 'analyst'],
  ['user', 'analyst'],
  ['', 'analyst'],
  ['viewer', 'viewer'],
]);
/** An address may hold more, but a stray line such as "---" must not become one. */
const BARE_NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N}._+'-]*$/u;
const MONTHS = 'january february march april may june july august september october november december'.split(' ');
const [isoDate, isoTime] = [z.iso.date(), z.iso.datetime({ offset: true })];

export interface CheckOptions {
  domain?: string;
  encodingIsGuessed: boolean;
}

function emailOf(entry: Entry, { domain, encodingIsGuessed }: CheckOptions, problems: string[]): string {
  const typed = (entry.email || entry.username || '').trim().replace(/^mailto:|^<(?=.*>$)|(?<=^<.*)>$/gi, '');
  const isBareName = !typed.includes('@');
  const email = normalizeEmail(isBareName && domain && BARE_NAME.test(typed) ? `${typed}@${domain}` : typed);
  if (typed === '') {
    if (problems.length === 0) problems.push('There is no address.');
  } else if (!email) {
    const fix = isBareName && !domain ? 'Correct it, or give a domain to complete such names' : 'Correct it';
    problems.push(`${quoted(typed)} is not an email address. ${fix}.`);
  } else if (encodingIsGuessed && /\P{ASCII}/u.test(email)) {
    problems.push('The address has letters that depend on the encoding. Save the file as UTF-8, or name its encoding.');
  } else {
    const problem = newEmailProblem(email);
    if (problem) problems.push(problem);
  }
  return email ?? '';
}

function groupsOf(entry: Entry, problems: string[]): string[] {
  const groups = [...new Set(entry.groups?.map((group) => group.trim()).filter(Boolean))];
  const wrong = groups.find((group) => !GROUP_NAME.test(group));
  if (wrong !== undefined)
    problems.push(
      `${quoted(wrong)} cannot be a group: a name is 1 to 32 letters a to z, digits, "-", "_" or ".". Put commas between groups.`,
    );
  if (groups.length > MAX_GROUPS) problems.push(`A person can be in at most ${MAX_GROUPS} groups.`);
  return groups.filter((group) => GROUP_NAME.test(group)).slice(0, MAX_GROUPS);
}

/** The ways of writing a day that can be read in one way only. 01/02/2030 is not among them. */
const DAY_FORMS = [
  /^(?<year>\d{4})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?)$/,
  /^(?<day>\d\d?)\.(?<month>\d\d?)\.(?<year>\d{4})$/,
  /^(?<day>\d\d?)[ -](?<month>[a-z]{3,9})[ -](?<year>\d{4})$/i,
  /^(?<month>[a-z]{3,9}) (?<day>\d\d?),? (?<year>\d{4})$/i,
];

function isoDayOf(text: string): string | undefined {
  const { year, month, day } = DAY_FORMS.map((form) => form.exec(text)).find(Boolean)?.groups ?? {};
  if (!year || !month || !day) return undefined;
  const number = Number(month) || MONTHS.findIndex((name) => name.startsWith(month.toLowerCase())) + 1;
  return isoDate.safeParse(`${year}-${String(number).padStart(2, '0')}-${day.padStart(2, '0')}`).data;
}

/** A bare date includes that day. A time with no zone is in UTC. */
function endOf(text: string, problems: string[]): number | null {
  if (/^(never)?$/i.test(text)) return null;
  const day = isoDayOf(text);
  if (day) return Date.parse(day) + DAY;
  const time = text
    .replace(' ', 'T')
    .replace(/(T\d\d:\d\d)(?!:)/, '$1:00')
    .replace(/(T[\d:.]+)( UTC)?$/, '$1Z')
    .replace(/([+-]\d\d)(\d\d)$/, '$1:$2');
  if (isoTime.safeParse(time).success) return Date.parse(time);
  problems.push(`The end date ${quoted(text)} is not clear. Write it as 2030-01-31, or as 2030-01-31T17:00:00Z.`);
  return null;
}

function usernameOf(entry: Entry, notes: string[]): string | undefined {
  const typed = entry.username?.trim() ?? '';
  if (typed === '' || typed.includes('@')) return undefined;
  const username = typed.toLowerCase();
  if (!USERNAME.test(username)) {
    notes.push(`${quoted(typed)} cannot be a username here, so apps are told another.`);
    return undefined;
  }
  if (username !== typed) notes.push(`The username ${quoted(typed)} is put in small letters.`);
  return username;
}

/** Judges one entry by itself. What it means beside the other rows and the people who exist is for the plan. */
export function checkEntry(entry: Entry, options: CheckOptions): Row {
  const problems = [...(entry.problems ?? [])];
  const isDamaged = problems.length > 0;
  const notes: string[] = [];
  const email = emailOf(entry, options, problems);
  const name = cleanName(entry.name ?? '').normalize('NFC');
  if (characterCount(name) > MAX_NAME_LENGTH) problems.push(`A name can have at most ${MAX_NAME_LENGTH} characters.`);
  const role = ROLE_WORDS.get(entry.role?.toLowerCase() ?? '');
  if (!role)
    problems.push(
      `The role ${quoted(entry.role ?? '')} is not viewer, analyst or admin. If the column means something else, rename it.`,
    );
  if (role === 'admin' && entry.guest) problems.push('A guest cannot be an admin.');
  const hash = entry.hash ? importHash(entry.hash) : undefined;
  if (hash && !hash.ok) notes.push(`The password cannot be kept: ${hash.why}. They need an invitation.`);

  const person: ImportedPerson = {
    email,
    name: name.slice(0, 2 * MAX_NAME_LENGTH),
    username: usernameOf(entry, notes),
    role: role ?? 'analyst',
    groups: groupsOf(entry, problems),
    active: !entry.disabled,
    guest: entry.guest ?? false,
    expiresAt: endOf(entry.ends ?? '', problems),
    passwordHash: hash?.ok ? hash.stored : undefined,
    losesPassword: hash?.ok === false,
  };
  return { line: entry.line, person, isDamaged, problems, notes };
}
