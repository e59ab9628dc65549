import type { Db, NewRow } from './query.ts';
import type { Tables } from './tables.ts';

/** Small enough that no statement comes near its time limit, and that requests are answered in between. */
const ROWS_PER_STATEMENT = 2000;

/**
 * Inserts rows that all have the same columns, in their order. They travel as one JSON value: binding each cell takes
 * several times as long, and the write lock is held meanwhile.
 */
export async function insertMany<Name extends keyof Tables>(
  tx: Db,
  table: Name,
  rows: readonly NewRow<Tables[Name]>[],
): Promise<void> {
  const columns = Object.keys(rows[0] ?? {});
  const each = (sql: string): string => columns.map(() => sql).join(', ');
  for (let start = 0; start < rows.length; start += ROWS_PER_STATEMENT) {
    const json = JSON.stringify(rows.slice(start, start + ROWS_PER_STATEMENT));
    const [source, bindings] =
      tx(table).client.dialect === 'postgresql'
        ? [`${each('??')} from json_populate_recordset(null::??, ?)`, [...columns, table, json]]
        : [`${each('value ->> ?')} from json_each(?)`, [...columns, json]];
    await tx.raw(`insert into ?? (${each('??')}) select ${source}`, [table, ...columns, ...bindings]);
  }
}
