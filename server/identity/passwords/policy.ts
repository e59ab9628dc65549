import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';

export const MIN_PASSWORD_LENGTH = 15;
export const MAX_PASSWORD_LENGTH = 256;
/** What must be left of a password without the names that anyone would try, unless letters are left. */
const MIN_BESIDE_NAMES = 10;

const RUNS = ['0123456789', 'abcdefghijklmnopqrstuvwxyz', 'qwertyuiopasdfghjklzxcvbnm', '1qaz2wsx3edc4rfv5tgb6yhn7ujm'];

/** Read when needed and not kept: passwords are set rarely, and the list is large. */
function commonPasswords(): string[] {
  const path = createRequire(import.meta.url).resolve('@zxcvbn-ts/language-common/src/passwords.json');
  return JSON.parse(readFileSync(path, 'utf8'));
}

function isRun(text: string): boolean {
  const reversed = [...text].reverse().join('');
  return RUNS.map((run) => run.repeat(Math.ceil(text.length / run.length) + 1)).some(
    (run) => run.includes(text) || run.includes(reversed),
  );
}

function isRepetitive(text: string): boolean {
  if (new Set(text).size < 4) return true;
  // A short piece over and over, the last copy perhaps cut short. A long one is a password in its own right.
  for (let period = 1; period <= text.length / 2 && period < MIN_PASSWORD_LENGTH; period++) {
    if (text.startsWith(text.slice(period))) return true;
  }
  return false;
}

function isCommon(text: string): boolean {
  const common = commonPasswords();
  const [, word = '', padding = ''] = /^(\D+)(\d+)!?$/.exec(text) ?? [];
  const padded = padding !== '' && (isRun(padding) || new Set(padding).size === 1);
  return common.includes(text) || (padded && common.includes(word));
}

/** Why a new password is refused, as a sentence for its owner. Undefined if it will do. */
export function passwordProblem(password: string): string | undefined {
  const normalized = password.normalize('NFC');
  const { length } = [...normalized];
  if (length < MIN_PASSWORD_LENGTH) {
    return `The password needs at least ${MIN_PASSWORD_LENGTH} characters. A few unrelated words work well.`;
  }
  if (length > MAX_PASSWORD_LENGTH) return `The password can have at most ${MAX_PASSWORD_LENGTH} characters.`;
  const text = normalized.toLowerCase();
  if (isRepetitive(text) || isRun(text)) return 'That password is too repetitive. Try a few unrelated words.';
  return isCommon(text) ? 'That password is too common. Try a few unrelated words.' : undefined;
}

function lettersAndDigits(text: string): string {
  return text
    .normalize('NFC')
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]/gu, '');
}

/** As `passwordProblem`, for the first guesses that someone who knows the account would make. */
export function namesProblem(password: string, email: string, siteName: string): string | undefined {
  const names = [...email.split('@'), ...email.split(/[@.]/), siteName, 'gatehouse'].map(lettersAndDigits);
  const whole = lettersAndDigits(password);
  const rest = names.sort((a, b) => b.length - a.length).reduce((text, name) => text.replaceAll(name, ''), whole);
  return rest !== whole && rest.length < MIN_BESIDE_NAMES && !/\p{L}/u.test(rest)
    ? "That password is little more than the address or this site's name. Try a few unrelated words."
    : undefined;
}
