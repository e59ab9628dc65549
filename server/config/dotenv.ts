import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import type { Environment } from './settings.ts';
import { errorAt, isPresent, readTextFile } from './text-file.ts';
import { spellingsOf, unwrap, VARIABLE_NAMES } from './variables.ts';

const ASSIGNMENT = /^(?:export\s+)?([A-Za-z_][\w.-]*)\s*=(.*)$/;
const QUOTED = /^(?:"((?:\\"|[^"])*)"|'([^']*)'|`([^`]*)`)[^\S\n]*(?:#.*)?$/;
const SETTINGS = VARIABLE_NAMES.map(spellingsOf);
const OWN_NAMES = new Set(SETTINGS.flat());

/** The environment with `.env` from the working folder beneath it. An empty value counts as unset in both. */
export function withDotenv(env: Environment, cwd = process.cwd()): Environment {
  const path = resolve(cwd, '.env');
  if (!isPresent(path)) return env;
  const merged = { ...env };
  for (const [name, value] of parseDotenv(readTextFile(path), path)) {
    // NAME in the environment also outranks NAME_FILE in the file, and the other way round.
    const spellings = SETTINGS.find((names) => names.includes(name)) ?? [name];
    if (unwrap(value) && !spellings.some((spelling) => unwrap(env[spelling]))) merged[name] = value;
  }
  return merged;
}

// dotenv skips or shortens what it cannot read, so it is handed one checked assignment at a time.
function parseDotenv(text: string, path: string): Map<string, string> {
  const dotenv: typeof import('dotenv') = createRequire(import.meta.url)('dotenv');
  const lines = text.split('\n');
  const values = new Map<string, string>();
  const firstSeen = new Map<string, number>();
  for (let index = 0; index < lines.length; index++) {
    const number = index + 1;
    const line = lines[index]?.trimStart();
    if (!line || line.startsWith('#')) continue;
    const [, name, rest = ''] = ASSIGNMENT.exec(line) ?? [];
    if (!name) throw errorAt(path, number, 'this is not NAME=value. Correct the line, or start it with # to skip it.');
    if (firstSeen.has(name)) {
      throw errorAt(path, number, `${name} is repeated from line ${firstSeen.get(name)}. Keep one of the two.`);
    }
    firstSeen.set(name, number);

    const continued = continuation(rest, lines, index + 1);
    index += continued.length;
    const source = [rest, ...continued].join('\n');
    const problem = problemWith(name, source);
    if (problem) throw errorAt(path, number, `${name} ${problem}`);
    values.set(name, dotenv.parse(`VALUE=${source.trim()}`).VALUE ?? '');
  }
  return values;
}

/** The further lines of a quoted value. A quote left open must not swallow the settings below it. */
function continuation(rest: string, lines: string[], start: number): string[] {
  const [, quote, opened = ''] = /^\s*(["'`])(.*)$/.exec(rest) ?? [];
  if (!quote || opened.includes(quote)) return [];
  for (let index = start; index < lines.length; index++) {
    const line = lines[index] ?? '';
    if (OWN_NAMES.has(ASSIGNMENT.exec(line.trim())?.[1] ?? '')) break;
    if (line.includes(quote)) return lines.slice(start, index + 1);
  }
  return [];
}

function problemWith(name: string, source: string): string | undefined {
  const value = source.trim();
  const quoted = QUOTED.exec(value);
  if (!quoted && /^["'`]/.test(value)) {
    return 'has a quote that is not closed, or text after the closing one. Put one pair around the whole value.';
  }
  // What another program's variables mean is that program's business.
  if (!OWN_NAMES.has(name)) return undefined;
  const [, doubleQuoted, singleQuoted, backticked] = quoted ?? [];
  const bare = quoted ? '' : source.replace(/\s#.*/, '');
  if (bare.includes('#')) {
    return 'has a # that could be part of the value or start a comment. Quote the value, or put a space before the #.';
  }
  if (/^[“”„‘’]/.test(value)) return 'starts with a typographic quote. Use straight quotes.';
  if (doubleQuoted?.includes('\\')) {
    return 'has a backslash in double quotes, where it could be an escape. Use single quotes.';
  }
  if (singleQuoted === undefined && /\$\{\w/.test(doubleQuoted ?? backticked ?? bare)) {
    return 'refers to another variable, and those are not expanded. Write the value out, or put it in single quotes.';
  }
  return undefined;
}
