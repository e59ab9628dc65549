import { loadKeys, prepareDataDir } from '../config/keys.ts';
import { createLog, type DestinationStream, throttledWarnings } from '../config/log.ts';
import type { Settings } from '../config/settings.ts';
import { connect, openDatabase } from '../db/connect.ts';
import { migrate } from '../db/migrations.ts';
import { createBacklog } from './backlog.ts';
import { createCredentialCache } from './cache.ts';
import { createPasswordHasher } from './password-hasher.ts';
import { createSecrets } from './secrets.ts';
import type { Clock, Identity, Meter } from './types.ts';

export interface IdentityOptions {
  clock?: Clock;
  logStream?: DestinationStream;
  meter?: Meter;
}

/** Returns the names of the migrations that it ran. */
export async function migrateDatabase(settings: Settings): Promise<string[]> {
  if (!settings.databaseUrl) prepareDataDir(settings.dataDir);
  const knex = connect(settings, { connections: 1, patient: true });
  try {
    return await migrate(knex);
  } finally {
    await knex.destroy();
  }
}

/** Brings the database up to date and builds the parts that the rules need. The server and the commands share it. */
export async function openIdentity(
  settings: Settings,
  { clock = Date.now, logStream, meter }: IdentityOptions = {},
): Promise<Identity & { close(): Promise<void> }> {
  const log = createLog(settings.logLevel, logStream);
  const migrations = await migrateDatabase(settings);
  if (migrations.length > 0) log.debug({ migrations }, 'migrated the database');

  const secrets = createSecrets(loadKeys(settings));
  const parts = { db: openDatabase(settings), clock, meter, warnSparingly: throttledWarnings(log, clock) };
  const cache = createCredentialCache(parts);
  const backlog = createBacklog(parts);
  return {
    ...parts,
    settings,
    log,
    secrets,
    hasher: createPasswordHasher(),
    cache,
    backlog,
    async close() {
      await Promise.all([cache.close(), backlog.close()]);
      await parts.db.close();
    },
  };
}
