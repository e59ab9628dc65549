// A spreadsheet runs a cell that begins with one of these signs. Where its separator is a semicolon, a cell begins there too.
const FORMULA = `(?=['"\\s]*[=+\\-@＝＋－＠])`;
const UNGUARDED = new RegExp(`(^|;)${FORMULA}`, 'g');
const GUARDED = new RegExp(`(^|;)'${FORMULA}`, 'g');

/** Keeps a cell text, with an apostrophe that `unguardFormulas` takes away again. */
export function guardFormulas(cell: string): string {
  return cell.replace(UNGUARDED, "$1'");
}

export function unguardFormulas(cell: string): string {
  return cell.replace(GUARDED, '$1');
}
