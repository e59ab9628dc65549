import type { Knex } from 'knex';
import { prepareDataDir } from './server/config/keys.ts';
import { loadSettings, withDotenv } from './server/config/load.ts';
import { knexConfig } from './server/db/connect.ts';

export default function knexfile(): Knex.Config {
  const settings = loadSettings(withDotenv(process.env));
  if (!settings.databaseUrl) prepareDataDir(settings.dataDir);
  return knexConfig(settings, { connections: 1, patient: true });
}
