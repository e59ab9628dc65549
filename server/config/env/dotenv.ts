import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import type { Environment } from '../settings.ts';
import { errorAt, isPresent, problemWithText, readSharedTextFile } from '../text-file.ts';
import { cloudflareSettingLike } from './cloudflare.ts';
import { isPath, spellingsOf, unwrap, VARIABLE_NAMES } from './variables.ts';

const ASSIGNMENT = /^(?:export\s+)?([A-Za-z_][\w.-]*)\s*=(.*)$/;
const QUOTED = /^(?:"((?:\\"|[^"])*)"|'([^']*)'|`([^`]*)`)[^\S\n]*(?:#.*)?$/;
/** Docker's way to pass a variable through. */
const BARE_NAME = /^(?:export\s+)?[A-Z_][A-Z\d_]*\s*(?:#.*)?$/;

const SETTINGS = VARIABLE_NAMES.map(spellingsOf);
const OWN_NAMES = new Set(SETTINGS.flat());
const ANY_OWN_NAME = [...OWN_NAMES].join('|');
const OWN_NAME_AS_WORD = new RegExp(`(?<![\\w$]|\\$\\{)(?:${ANY_OWN_NAME})(?![A-Z_])`);
const OWN_NAME_FIRST = new RegExp(`^\\W*(?:${ANY_OWN_NAME})(?![\\w.-])`, 'i');
// HOST and PORT are too common in other programs' values to count, unless they stand alone.
const OWN_ASSIGNMENT_INSIDE = new RegExp(`(?:(?<=\\s)|(?<!_)(?!HOST|PORT))(${ANY_OWN_NAME})=`);

/** Variables, a shell's own parameters such as `$1` and `$$`, commands and arithmetic. */
const EXPANSION = /\$[\w{([@*#?$!-]|`/;
const UNQUOTED_EXPANSION = /\$["']|[<>]\(/;
/** A home folder. Other text after the `~`, as in a random secret, names no user and is left alone by a shell. */
const TILDE = /(?:^|:)~(?:[\w.-]+\/|(?:[a-z_][a-z\d_.-]{0,31}|[+-]?0*)(?:[/:]|$))/;
const UNQUOTED_ESCAPE = /\\(?:[\s$"'&;|<>()!]|$)/;

const READ_AT_NODE_START = ['NODE_EXTRA_CA_CERTS', 'NODE_USE_SYSTEM_CA'];
const WARNINGS = Symbol('warnings about .env');

interface Assignment {
  line: number;
  /** All that follows the `=`, with quotes and comment. */
  source: string;
  value: string;
}

/** The environment with `.env` from the working folder beneath it. An empty value counts as unset in both. */
export function withDotenv(env: Environment, cwd = process.cwd()): Environment {
  const path = resolve(cwd, '.env');
  if (!isPresent(path)) return env;
  const merged = { ...env };
  const warnings: string[] = [];
  for (const [name, { line, source, value }] of parseDotenv(path, (message) => warnings.push(message))) {
    // NAME in the environment also outranks NAME_FILE in the file, and the other way round.
    const spellings = SETTINGS.find((names) => names.includes(name)) ?? [name];
    const outranked = spellings.some((spelling) => unwrap(env[spelling]));
    // A shell that read this file has expanded the value. Docker's --env-file hands it on as it stands.
    const inForce = !outranked || unwrap(env[name]) === unwrap(value);
    const problem = OWN_NAMES.has(name) && inForce && shellProblem(name, source);
    if (problem) throw errorAt(path, line, `${name} ${problem}`);
    if (outranked || !unwrap(value)) continue;
    merged[name] = value;
    if (READ_AT_NODE_START.includes(name)) {
      warnings.push(
        `${name} has no effect in .env, because Node reads it as it starts. Set it in the real environment.`,
      );
    }
  }
  return Object.defineProperty(merged, WARNINGS, { value: warnings });
}

/** What `withDotenv` found doubtful, if that is where this environment came from. */
export function dotenvWarnings(env: Environment & { [WARNINGS]?: string[] }): string[] {
  return env[WARNINGS] ?? [];
}

/**
 * The file may be shared: a line that could be meant for Gatehouse must have one meaning, and any other may be anything.
 * dotenv skips or shortens what it cannot read, so it is handed one checked assignment at a time.
 */
function parseDotenv(path: string, warn: (message: string) => void): Map<string, Assignment> {
  const dotenv: typeof import('dotenv') = createRequire(import.meta.url)('dotenv');
  const lines = readSharedTextFile(path).split('\n');
  const assignments = new Map<string, Assignment>();
  const skipped: number[] = [];
  let ownAbove: { name: string; value: string } | undefined;
  for (let index = 0; index < lines.length; index++) {
    const line = index + 1;
    const text = lines[index]?.trimStart();
    if (!text || text.startsWith('#')) continue;
    const [, name, rest = ''] = ASSIGNMENT.exec(text) ?? [];
    if (!name) {
      if (namesSetting(text)) {
        throw errorAt(path, line, 'this is not NAME=value. Correct the line, or start it with # to skip it.');
      }
      if (BARE_NAME.test(text)) continue;
      if (ownAbove && /(?:^|[,;])$/.test(ownAbove.value)) {
        const problem = `this is not NAME=value, and may be the rest of ${ownAbove.name}. Join the lines, or start this one with #.`;
        throw errorAt(path, line, problem);
      }
      skipped.push(line);
      continue;
    }

    const continued = continuation(rest, lines, index + 1);
    index += continued.length;
    const source = [rest, ...continued].join('\n');
    const own = OWN_NAMES.has(name);
    const earlier = assignments.get(name);
    if (own && earlier)
      throw errorAt(path, line, `${name} is repeated from line ${earlier.line}. Keep one of the two.`);
    const problem = swallowedSetting(source, own) ?? (own ? syntaxProblem(source) : undefined);
    if (problem) throw errorAt(path, line, `${name} ${problem}`);
    const damage = own && problemWithText(source);
    if (damage) throw errorAt(path, line, damage);

    // An empty repeat must not hide a misspelt name of ours from the check for those.
    const parsed = dotenv.parse(`VALUE=${source.trim()}`).VALUE ?? '';
    const value = parsed || earlier?.value || '';
    assignments.set(name, { line, source, value });
    ownAbove = own ? { name, value } : undefined;
  }
  if (skipped.length > 0) {
    const numbers = `${skipped.slice(0, 10).join(', ')}${skipped.length > 10 ? ' and more' : ''}`;
    warn(`${path}: skipped what is not NAME=value and names no Gatehouse setting, on line ${numbers}.`);
  }
  return assignments;
}

function namesSetting(text: string): boolean {
  const [head = ''] = text.split(/[=:]/, 1);
  const candidates = [head, ...head.split(/\s+/, 3)];
  return (
    OWN_NAME_AS_WORD.test(text) ||
    OWN_NAME_FIRST.test(text) ||
    candidates.some((name) => cloudflareSettingLike(name.slice(0, 100)))
  );
}

/** The further lines of a quoted value. None if the next such quote does not end it, as when it opens another value. */
function continuation(rest: string, lines: string[], start: number): string[] {
  const [, quote, opened = ''] = /^\s*(["'`])(.*)$/.exec(rest) ?? [];
  const closes = (text: string): boolean => (quote === '"' ? /(?<!\\)"/.test(text) : text.includes(quote ?? ''));
  if (!quote || closes(opened)) return [];
  for (let index = start; index < lines.length; index++) {
    if (!closes(lines[index] ?? '')) continue;
    const further = lines.slice(start, index + 1);
    return QUOTED.test([rest, ...further].join('\n').trim()) ? further : [];
  }
  return [];
}

/** A quote left open, or a line break that got lost, must not turn a setting into part of another value. */
function swallowedSetting(source: string, own: boolean): string | undefined {
  const [, ...further] = source.split('\n');
  const below = further.map((line) => ASSIGNMENT.exec(line.trim())?.[1] ?? '').find((name) => OWN_NAMES.has(name));
  if (below) return `has a quote that is not closed before ${below}. Put one pair around the whole value.`;
  if (QUOTED.test(source.trim())) return undefined;
  const [, beside] = OWN_ASSIGNMENT_INSIDE.exec(withoutComment(source)) ?? [];
  // A connection string may well hold PORT=.
  if (!beside || (!own && !beside.includes('_') && /^\S*=/.test(source))) return undefined;
  return `has ${beside}= in its value. Give that a line of its own, or put the value in single quotes.`;
}

function withoutComment(source: string): string {
  return source.replace(/\s#.*/, '');
}

function syntaxProblem(source: string): string | undefined {
  const value = source.trim();
  const quoted = QUOTED.exec(value);
  if (quoted) {
    const escapes = quoted[1]?.includes('\\');
    return escapes ? 'has a backslash in double quotes, where it could be an escape. Use single quotes.' : undefined;
  }
  if (/^["'`]/.test(value)) {
    return 'has a quote that is not closed, or text after the closing one. Put one pair around the whole value.';
  }
  if (withoutComment(source).includes('#')) {
    return 'has a # that could be part of the value or start a comment. Quote the value, or put a space before the #.';
  }
  return /^[“”„‘’]/.test(value) ? 'starts with a typographic quote. Use straight quotes.' : undefined;
}

/** Whoever wrote `$ADMIN_PASSWORD` did not mean those letters, and they would make a password that anyone can guess. */
function shellProblem(name: string, source: string): string | undefined {
  const fix = 'Write the value out, or put it in single quotes if it is meant as it stands.';
  const [, doubleQuoted, singleQuoted] = QUOTED.exec(source.trim()) ?? [];
  if (singleQuoted !== undefined) return undefined;
  const bare = doubleQuoted === undefined ? withoutComment(source).trim() : '';
  if (EXPANSION.test(doubleQuoted ?? bare) || UNQUOTED_EXPANSION.test(bare)) {
    return `refers to a variable or a command, as a shell would read it, and those are not expanded. ${fix}`;
  }
  // A path gets its home folder later, wherever the value came from.
  if (TILDE.test(isPath(name) ? bare.replace(/^~/, '') : bare)) {
    return `has a ~ that a shell would read as a home folder, and that is not expanded. ${fix}`;
  }
  return UNQUOTED_ESCAPE.test(bare) ? `has a backslash that a shell would read as an escape. ${fix}` : undefined;
}
