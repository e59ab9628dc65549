import type { Knex } from 'knex';
import { readGeneratedKey } from '../../config/keys.ts';
import type { Settings } from '../../config/settings.ts';
import { createSealer } from '../../core/secrets.ts';
import { type Row, readPages, TABLES, type Table } from './tables.ts';

export type Unseal = (sealed: Row[string] | undefined) => Promise<string | undefined>;

/** The key in force, without generating one. */
export function currentEncryptionKey(settings: Settings): string | undefined {
  return settings.encryptionKey ?? readGeneratedKey(settings.dataDir, 'encryptionKey');
}

export function unsealWithAny(keys: (string | undefined)[]): Unseal {
  const sealers = keys.filter((key) => key !== undefined).map(createSealer);
  return async (sealed) =>
    (await Promise.all(sealers.map((sealer) => sealer.unseal(String(sealed))))).find((text) => text !== undefined);
}

/** The rows whose secret is needed and cannot be decrypted. */
export async function unreadableAmong(rows: AsyncIterable<{ table: Table; row: Row }>, unseal: Unseal): Promise<Row[]> {
  const unreadable: { table: Table; row: Row }[] = [];
  const served = new Set<Table>();
  for await (const { table, row } of rows) {
    if (!table.sealed) continue;
    if ((await unseal(row[table.sealed])) === undefined) unreadable.push({ table, row });
    else if (table.oneSuffices) served.add(table);
  }
  return unreadable.filter(({ table }) => !served.has(table)).map(({ row }) => row);
}

export function unreadableInDatabase(settings: Settings, db: Knex): Promise<Row[]> {
  async function* sealedRows(): AsyncGenerator<{ table: Table; row: Row }> {
    for (const table of TABLES.filter(({ sealed }) => sealed)) {
      for await (const rows of readPages(db, table)) yield* rows.map((row) => ({ table, row }));
    }
  }
  return unreadableAmong(sealedRows(), unsealWithAny([currentEncryptionKey(settings)]));
}
