import type { Knex } from 'knex';
import { readGeneratedKey } from '../config/keys.ts';
import type { Settings } from '../config/settings.ts';
import { createSealer } from '../identity/secrets.ts';
import { readPages, TABLES } from './backup/tables.ts';

/** The key in force, without generating one. */
export function currentEncryptionKey(settings: Settings): string | undefined {
  return settings.encryptionKey ?? readGeneratedKey(settings.dataDir, 'encryptionKey');
}

/** How many of the stored secrets the key in force cannot decrypt. */
export async function countUnreadableSecrets(settings: Settings, db: Knex): Promise<number> {
  const key = currentEncryptionKey(settings);
  const sealer = key === undefined ? undefined : createSealer(key);
  let unreadable = 0;
  for (const table of TABLES) {
    if (!table.sealed) continue;
    for await (const rows of readPages(db, table)) {
      for (const row of rows) if ((await sealer?.unseal(String(row[table.sealed]))) === undefined) unreadable++;
    }
  }
  return unreadable;
}
