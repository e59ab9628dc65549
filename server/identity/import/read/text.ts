import { isUtf8 } from 'node:buffer';
import { quoted, UnreadableFile } from './file.ts';

const SAVE_AS_UTF8 = 'Save the file as UTF-8 (in Excel, as “CSV UTF-8”).';

const NOT_TEXT: [start: RegExp, problem: string][] = [
  [/^PK\cC\cD/, 'This is a workbook or a ZIP archive. Save the sheet as CSV, or copy its cells and paste them.'],
  [/^\xd0\xcf\cQ\xe0/, 'This is an Excel workbook. Save the sheet as CSV, or copy its cells and paste them.'],
  [/^\c_\x8b/, 'This file is compressed. Unpack it first.'],
  [/^(%PDF|\{\\rtf)/, 'This is a document, and not plain text. Copy the addresses and paste them.'],
];

export interface Text {
  /** With `\n` for every line end. */
  text: string;
  /** Set when nothing in the file tells its encoding. */
  guessedEncoding?: string;
}

function decodeAs(encoding: string, bytes: Buffer): string {
  let decoder: InstanceType<typeof TextDecoder>;
  try {
    decoder = new TextDecoder(encoding, { fatal: true });
  } catch {
    throw new UnreadableFile(`${quoted(encoding)} is not an encoding, such as windows-1250 or macintosh.`);
  }
  try {
    // Unless it is streaming, Node 20 reads Windows-1252 as Latin-1, and loses letters such as Š.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    throw new UnreadableFile(`The file is not valid ${decoder.encoding}, or is cut short. ${SAVE_AS_UTF8}`);
  }
}

/** Without a byte order mark, UTF-16 shows by the zero half of every ASCII character. */
function utf16Kind(bytes: Buffer): string | undefined {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  const start = bytes.subarray(0, 512);
  const isMostlyZero = (half: number): boolean =>
    start.filter((byte, index) => index % 2 === half && byte === 0).length > start.length / 8;
  return isMostlyZero(1) ? 'utf-16le' : isMostlyZero(0) ? 'utf-16be' : undefined;
}

/** Guessing would garble one part or the other of a file that was put together from two. */
function refuseMixedEncodings(bytes: Buffer): void {
  const lines = bytes.toString('latin1').split(/\r\n|\r|\n/);
  const isValid = (line: string): boolean => isUtf8(Buffer.from(line, 'latin1'));
  if (!lines.some((line) => /[\x80-\xff]/.test(line) && isValid(line))) return;
  const line = lines.findIndex((each) => !isValid(each)) + 1;
  throw new UnreadableFile(`Line ${line} is not UTF-8, and other lines are. ${SAVE_AS_UTF8}`);
}

function decode(bytes: Buffer, encoding: string | undefined): Text {
  const utf16 = utf16Kind(bytes);
  if (utf16) return { text: decodeAs(utf16, bytes) };
  if (isUtf8(bytes)) return { text: bytes.toString() };
  if (encoding) return { text: decodeAs(encoding, bytes) };
  refuseMixedEncodings(bytes);
  // Excel for the Mac ends lines with a carriage return alone, and has its own letters.
  const isFromMac = bytes.includes('\r') && !bytes.includes('\n');
  const guessedEncoding = isFromMac ? 'macintosh' : 'windows-1252';
  return { text: decodeAs(guessedEncoding, bytes), guessedEncoding };
}

export function toText(bytes: Buffer, encoding: string | undefined): Text {
  const start = bytes.toString('latin1', 0, 8);
  const [, problem] = NOT_TEXT.find(([signature]) => signature.test(start)) ?? [];
  if (problem) throw new UnreadableFile(problem);

  const decoded = decode(bytes, encoding);
  const text = decoded.text
    // Files that were joined have a mark in the middle.
    .replace(/^\uFEFF+/gm, '')
    .replace(/\r{1,2}\n|\r/g, '\n')
    // Text that is copied from a chat or a wiki comes in a code fence.
    .replace(/^```\w*$/gm, '')
    // What DOS tools append as an end-of-file mark.
    .replace(/\cZ\n?$/, '');
  const zero = text.indexOf('\0');
  if (zero >= 0) {
    const line = text.slice(0, zero).split('\n').length;
    throw new UnreadableFile(`Line ${line} is not text, or is in another encoding than the rest. ${SAVE_AS_UTF8}`);
  }
  return { ...decoded, text };
}
