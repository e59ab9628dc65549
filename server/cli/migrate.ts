import type { Settings } from '../config/settings.ts';
import { migrateDatabase } from '../core/core.ts';
import { describeDatabase } from '../db/connect.ts';
import { print } from './output.ts';

export async function migrateCommand(settings: Settings): Promise<void> {
  for (const name of await migrateDatabase(settings)) print(`Applied ${name}`);
  print(`The database at ${describeDatabase(settings)} is up to date.`);
}
