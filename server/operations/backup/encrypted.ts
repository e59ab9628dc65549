import type { Knex } from 'knex';
import { readGeneratedKey } from '../../config/keys.ts';
import type { Settings } from '../../config/settings.ts';
import { createCipher } from '../../core/secrets.ts';
import { type Row, readPages, TABLES, type Table } from './tables.ts';

export type Decrypt = (encrypted: Row[string] | undefined) => Promise<string | undefined>;

/** The key in force, without generating one. */
export function currentEncryptionKey(settings: Settings): string | undefined {
  return settings.encryptionKey ?? readGeneratedKey(settings.dataDir, 'encryptionKey');
}

export function decryptWithAny(keys: (string | undefined)[]): Decrypt {
  const ciphers = keys.filter((key) => key !== undefined).map(createCipher);
  return async (encrypted) =>
    (await Promise.all(ciphers.map((cipher) => cipher.decrypt(String(encrypted))))).find((text) => text !== undefined);
}

/** The rows whose secret is needed and cannot be decrypted. */
export async function unreadableAmong(
  rows: AsyncIterable<{ table: Table; row: Row }>,
  decrypt: Decrypt,
): Promise<Row[]> {
  const unreadable: { table: Table; row: Row }[] = [];
  const served = new Set<Table>();
  for await (const { table, row } of rows) {
    if (!table.encrypted) continue;
    if ((await decrypt(row[table.encrypted])) === undefined) unreadable.push({ table, row });
    else if (table.oneSuffices) served.add(table);
  }
  return unreadable.filter(({ table }) => !served.has(table)).map(({ row }) => row);
}

export function unreadableInDatabase(settings: Settings, db: Knex): Promise<Row[]> {
  async function* encryptedRows(): AsyncGenerator<{ table: Table; row: Row }> {
    for (const table of TABLES.filter(({ encrypted }) => encrypted)) {
      for await (const rows of readPages(db, table)) yield* rows.map((row) => ({ table, row }));
    }
  }
  return unreadableAmong(encryptedRows(), decryptWithAny([currentEncryptionKey(settings)]));
}
