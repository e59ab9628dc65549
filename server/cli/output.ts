const REDRAW_MS = 100;

/** The command was typed wrongly: exit code 2. */
export class UsageError extends Error {
  override name = 'UsageError';
}

/** A result, which a script may read. */
export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** A remark for the person, kept out of the result. */
export function remark(text: string): void {
  process.stderr.write(`${text}\n`);
}

/** Gives `work` a line to redraw on a terminal, and clears it afterwards. A log file gets nothing. */
export async function withProgress<T>(
  work: (show: (step: string, fraction: number) => void) => Promise<T>,
): Promise<T> {
  const draw = (text: string): unknown => process.stderr.isTTY && process.stderr.write(`\r${text}\x1b[K`);
  let drawnAt = Number.NEGATIVE_INFINITY;
  try {
    return await work((step, fraction) => {
      if (performance.now() - drawnAt < REDRAW_MS) return;
      drawnAt = performance.now();
      draw(`${step}: ${Math.floor(fraction * 100)}%`);
    });
  } finally {
    draw('');
  }
}

/** Rows of cells, the header first, in columns. */
export function asTable(rows: string[][]): string {
  const widths = rows[0]?.map((_title, column) =>
    rows.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0),
  );
  const line = (cells: string[]): string => cells.map((cell, column) => cell.padEnd(widths?.[column] ?? 0)).join('  ');
  return rows.map((cells) => line(cells).trimEnd()).join('\n');
}
