import { isUtf8 } from 'node:buffer';
import { closeSync, lstatSync, openSync, readSync } from 'node:fs';
import { SettingsError } from './settings.ts';

export const MAX_FILE_BYTES = 1024 * 1024;

const READ_FAILURES: Record<string, string> = {
  EACCES: 'this user may not read it. Change its owner or permissions',
  EISDIR: 'it is a folder, as a container mount of a missing file leaves behind. Put a file in its place',
  ENOENT: 'it does not exist, or links to something that does not. Correct the path',
};

export function errorAt(path: string, line: number, problem: string): SettingsError {
  return new SettingsError(`${path}, line ${line}: ${problem}`);
}

export function readFailure(label: string, error: unknown): SettingsError {
  const code = (error as NodeJS.ErrnoException).code ?? 'an unknown error';
  return new SettingsError(`${label} cannot be read: ${READ_FAILURES[code] ?? `${code}. Check the path`}.`);
}

/** A broken link counts as present, so that it is reported and not mistaken for "no settings". */
export function isPresent(path: string): boolean {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) !== undefined;
  } catch (error) {
    throw readFailure(path, error);
  }
}

const NOT_UTF8 = 'there are bytes that are not UTF-8. Save the file with the encoding UTF-8.';
const NOT_TEXT = 'there is a control character, or a mix of encodings. Save the file as UTF-8 text.';
/** Stands for a byte that is not UTF-8. Half of a surrogate pair occurs in no real text. */
const BAD_BYTE = '\uDC80';

/** Reads UTF-8 or UTF-16 text, and returns it without a byte-order mark and with `\n` for every line end. */
export function readTextFile(path: string, label = path): string {
  return readChecked(path, label, problemWithText);
}

/** The same for a file with other programs' lines in it. The caller checks its own lines with `problemWithText`. */
export function readSharedTextFile(path: string): string {
  // These could hide a line: a zero comes with another encoding, and the rest end a line for some readers.
  return readChecked(path, path, (line) => (/[\0\v\f\x85\u2028\u2029]/.test(line) ? NOT_TEXT : undefined));
}

export function problemWithText(text: string): string | undefined {
  if (/\uDC80/u.test(text)) return NOT_UTF8;
  return /(?![\t\n])[\p{Cc}\p{Cs}\u2028\u2029]/u.test(text) ? NOT_TEXT : undefined;
}

function readChecked(path: string, label: string, problemWith: (line: string) => string | undefined): string {
  const text = decode(readBounded(path, label), label)
    .replace(/^\uFEFF+/, '')
    .replace(/\r{1,2}\n|\r/g, '\n')
    // What DOS tools append as an end-of-file mark.
    .replace(/\cZ\n?$/, '');
  for (const [index, line] of text.split('\n').entries()) {
    const problem = problemWith(line);
    if (problem) throw errorAt(label, index + 1, problem);
  }
  return text;
}

// The size is found by reading, since a pipe or a device reports none.
function readBounded(path: string, label: string): Buffer {
  const buffer = Buffer.allocUnsafe(MAX_FILE_BYTES + 1);
  let length = 0;
  let file: number | undefined;
  try {
    file = openSync(path, 'r');
    let count: number;
    do {
      count = readSync(file, buffer, length, buffer.length - length, null);
      length += count;
    } while (count > 0 && length < buffer.length);
  } catch (error) {
    throw readFailure(label, error);
  } finally {
    if (file !== undefined) closeSync(file);
  }
  if (length > MAX_FILE_BYTES) {
    throw new SettingsError(`${label} is over the limit of 1 MiB. Check that it is the right file, or shorten it.`);
  }
  return buffer.subarray(0, length);
}

function decode(bytes: Buffer, label: string): string {
  // Without a mark, UTF-16 shows by the zero half of its first character, which in these files is ASCII.
  const littleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0;
  const bigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0;
  if (littleEndian || bigEndian) {
    if (bytes.length % 2 === 1) {
      throw new SettingsError(`${label} starts as UTF-16 but does not end as it. Save the file as UTF-8.`);
    }
    const text = (bigEndian ? bytes.swap16() : bytes).toString('utf16le');
    // UTF-8 appended to a UTF-16 file reads as CJK characters, and would vanish into a closing comment.
    const lastLine = Buffer.from(text.slice(text.lastIndexOf('\n') + 1), 'utf16le');
    if (/[\w-]{4}[=:][ -~]{2}/.test((bigEndian ? lastLine.swap16() : lastLine).toString('latin1'))) {
      throw errorAt(label, text.split('\n').length, 'UTF-8 was added to a UTF-16 file. Save all of it as UTF-8.');
    }
    return text;
  }
  if (isUtf8(bytes)) return bytes.toString('utf8');
  return bytes.toString('latin1').replace(/[\x80-\xff]+/g, (run) => {
    const part = Buffer.from(run, 'latin1');
    return isUtf8(part) ? part.toString('utf8') : BAD_BYTE;
  });
}
