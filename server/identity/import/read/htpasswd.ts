import type { Entries, Entry } from './file.ts';

/** A hash names its kind, except that of crypt(3), which is 13 characters long. */
const WITH_HASH = /^[^:,;\t#]+:\s*(\$\$?\w[\w-]*\$|\{[A-Z0-9]+\}|[./\w]{13}$)/;
const ANY_ENTRY = /^(?!mailto:)[^\s:,;]+:\S+$/i;

function filledLines(lines: string[]): { line: number; text: string }[] {
  return lines
    .map((text, index) => ({ line: index + 1, text: text.trim() }))
    .filter(({ text }) => text !== '' && !text.startsWith('#'));
}

export function isHtpasswd(lines: string[]): boolean {
  const texts = filledLines(lines).map(({ text }) => text);
  return texts.some((text) => WITH_HASH.test(text)) || texts.every((text) => ANY_ENTRY.test(text));
}

export function readHtpasswd(lines: string[]): Entries {
  const entries = filledLines(lines).map(({ line, text }): Entry => {
    // nginx allows a comment as a third field.
    const [username = '', hash] = text.split(':').map((field) => field.trim());
    if (username === '' || hash === undefined) return { line, problems: ['The line is not of the form name:hash.'] };
    // As in /etc/shadow, this is how an entry is locked. An invitation would let its owner back in.
    if (/^(!|\*+$|\*LK\*|\*\$)/.test(hash)) return { line, username, disabled: true };
    // A Compose file doubles each dollar sign.
    return { line, username, hash: hash.startsWith('$$') ? hash.replaceAll('$$', '$') : hash };
  });
  return { format: 'htpasswd', entries, notes: [] };
}
