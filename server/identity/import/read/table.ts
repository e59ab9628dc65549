import { CsvError, type Options, parse } from 'csv-parse/sync';
import { unguardFormulas } from '../../../core/spreadsheet.ts';
import { listed } from '../../../core/text.ts';
import { type Columns, columnsOf, type Field, isHeader, knownHeaderCount } from './columns.ts';
import { type Entries, type Entry, quoted, UnreadableFile, yesOrNo } from './file.ts';

const SEPARATORS = [',', ';', '\t', '|'];
const MAX_LINES_ABOVE_HEADER = 50;
/** A header's cell may be wrapped. */
const MAX_LINES_OF_HEADER = 20;

const IS_ACTIVE: Record<string, boolean> = {
  active: true,
  enabled: true,
  invited: true,
  deactivated: false,
  disabled: false,
  inactive: false,
  suspended: false,
  archived: false,
  blocked: false,
  deleted: false,
};

const IS_GUEST = new Map([
  ['guest', true],
  ['member', false],
  ['user', false],
]);

export interface Header {
  /** Of its first line, from 0. */
  index: number;
  separator: string;
  cells: string[];
}

function optionsFor(delimiter: string | string[]): Options {
  return { delimiter, record_delimiter: '\n', relax_column_count: true, relax_quotes: true, trim: true };
}

/** The cells of the first row, or none if it cannot be read. */
export function firstRow(text: string, separator: string | string[]): string[] {
  try {
    return parse(text, { ...optionsFor(separator), to: 1 })[0] ?? [];
  } catch {
    return [];
  }
}

/** The separator is the one under which the header makes most sense. */
export function findHeader(lines: string[]): Header | undefined {
  for (const [index, line] of lines.slice(0, MAX_LINES_ABOVE_HEADER).entries()) {
    if (line.trim() === '') continue;
    const text = lines.slice(index, index + MAX_LINES_OF_HEADER).join('\n');
    const [best] = SEPARATORS.map((separator) => ({ index, separator, cells: firstRow(text, separator) }))
      .filter(({ cells }) => isHeader(cells))
      .sort((a, b) => knownHeaderCount(b.cells) - knownHeaderCount(a.cells) || b.cells.length - a.cells.length);
    if (best) return best;
  }
  return undefined;
}

function rowsFrom(lines: string[], { index, separator }: Header): { line: number; cells: string[] }[] {
  const rows: { line: number; cells: string[] }[] = [];
  let line = index + 1;
  try {
    parse(lines.slice(index).join('\n'), {
      ...optionsFor(separator),
      on_record(cells: string[], { lines: read }) {
        rows.push({ line, cells: cells.map((cell) => cell.trim()) });
        line = index + read + 1;
        return null;
      },
    });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw new UnreadableFile(`Line ${line}: a quotation mark is not closed, or text follows the closing one.`);
  }
  return rows;
}

function entryOf(line: number, cells: string[], header: string[], columns: Columns): Entry {
  const problems: string[] = [];
  const cellAt = (index = -1): string => unguardFormulas(cells[index] ?? '');
  const cell = (field: Field): string => cellAt(columns[field]?.[0]);
  const filled = (field: Field): number[] => columns[field]?.filter((index) => cellAt(index) !== '') ?? [];
  /** One answer for each cell that is filled. A word that is not known must not be taken for either. */
  function flags(field: Field, meaning: (text: string) => boolean | undefined, words: string): (boolean | undefined)[] {
    return filled(field).map((index) => {
      const value = meaning(cellAt(index).toLowerCase());
      if (value === undefined)
        problems.push(`${quoted(header[index] ?? '')} is ${quoted(cellAt(index))}. Write ${words}.`);
      return value;
    });
  }

  if (cells.slice(header.length).some(Boolean))
    problems.push(
      `It has ${cells.length} cells, and the header ${header.length}. Put a value that holds the separator in quotation marks.`,
    );
  // Two stray quotation marks would make one cell of all the people between them.
  if (cells.some((text) => /\n.*[,;\t|]\S*@|\n\S*@\S*[,;\t|]|@.*\n.*@/.test(text.slice(0, 2000))))
    problems.push('A cell runs on into the next rows. Look for a quotation mark that is not closed.');

  const isActive = [
    ...flags(
      'status',
      (word) => (Object.hasOwn(IS_ACTIVE, word) ? IS_ACTIVE[word] : undefined),
      'active or deactivated',
    ),
    ...flags('active', yesOrNo, 'yes or no'),
    !flags('disabled', yesOrNo, 'yes or no').includes(true),
    cell('deletedAt') === '',
  ];
  const isGuest = [
    ...flags('guest', yesOrNo, 'yes or no'),
    ...flags('userType', (word) => IS_GUEST.get(word), 'member or guest, or rename the column'),
  ];
  const [ends = '', otherEnd] = new Set(filled('ends').map((index) => cellAt(index)));
  if (otherEnd) problems.push(`It has two end dates, ${quoted(ends)} and ${quoted(otherEnd)}. Keep one.`);
  const email = cell('email') || cell('signInName');
  if (/#ext#@/i.test(email || cell('username')))
    problems.push('This is Microsoft’s name for a guest, and not their address. Put their own address in its place.');

  const inParts = `${cell('firstName') || cell('name')} ${cell('lastName')}`.trim();
  // Beside "First name" alone, or "Surname" alone, a column called "Name" holds the other half.
  const isHalf = (columns.firstName === undefined) !== (columns.lastName === undefined);
  const half = cell('firstName') || cell('lastName');
  const name =
    isHalf && half && !cell('name').includes(half)
      ? `${cell('firstName')} ${cell('name')} ${cell('lastName')}`.trim()
      : cell('name') || inParts;
  return {
    line,
    email,
    name,
    username: cell('username'),
    role: cell('role'),
    groups: cell('groups').split(/[,;|\n]/),
    disabled: isActive.includes(false),
    guest: isGuest.includes(true),
    ends,
    problems,
  };
}

export function readTable(lines: string[], found: Header): Entries {
  const header = found.cells;
  const columns = columnsOf(header, found.index + 1);
  const used: number[] = Object.values(columns).flat();
  const isComment = ([first = '']: string[]): boolean => /^#(?!\d+$|$)/.test(first);
  const [, ...all] = rowsFrom(lines, found);
  // Exports that were joined repeat their header.
  const rows = all.filter(({ cells }) => cells.some(Boolean) && cells.join('\n') !== header.join('\n'));

  const notes = lines
    .slice(0, found.index)
    .flatMap((line, index) =>
      /^(?!sep=).*[\p{L}\p{N}]/u.test(line) ? `Line ${index + 1} is above the header, and is left out.` : [],
    );
  for (const { line } of rows.filter(({ cells }) => isComment(cells) && cells.join().includes('@')))
    notes.push(`Line ${line} begins with #, and is left out.`);
  const unused = header.filter((title, index) => title !== '' && !used.includes(index));
  if (unused.length > 0) notes.push(`Columns that are left out: ${listed(unused.slice(0, 100).map(quoted))}.`);

  const entries = rows
    .filter(({ cells }) => !isComment(cells))
    .map(({ line, cells }) => entryOf(line, cells, header, columns));
  return { format: 'table', entries, notes };
}
