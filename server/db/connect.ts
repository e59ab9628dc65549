import { closeSync, openSync, statSync } from 'node:fs';
import { join } from 'node:path';
import knex, { type Knex } from 'knex';
import type { Settings } from '../config/settings.ts';
import { migrationSource } from './migrations.ts';
import { postgresConfig } from './postgres.ts';

const WAIT_MS = 3000;
const PATIENT_WAIT_MS = 120_000;

export type DatabaseSettings = Pick<Settings, 'dataDir' | 'databaseUrl'>;

export interface Database {
  engine: 'sqlite' | 'postgres';
  read: Knex;
  /** Writes run one at a time across all processes, so a check and its change cannot be split. Never nest them. */
  write<T>(work: (tx: Knex.Transaction) => Promise<T>): Promise<T>;
  close(): Promise<void>;
}

export interface ConnectionOptions {
  connections: number;
  /** For migrations and backups, which may rightly take minutes. A request gives up within seconds. */
  patient?: boolean;
  /** Creates and changes nothing. Ask `databaseExists` first. */
  readOnly?: boolean;
}

interface SqliteConnection {
  exec(sql: string, done: (error: Error | null) => void): void;
}

export function sqlitePath(settings: DatabaseSettings): string {
  return join(settings.dataDir, 'gatehouse.sqlite');
}

/** Only connecting can tell of PostgreSQL, where Gatehouse never creates the database. */
export function databaseExists(settings: DatabaseSettings): boolean {
  return settings.databaseUrl !== undefined || statSync(sqlitePath(settings), { throwIfNoEntry: false }) !== undefined;
}

/** Where the database is, without its password. */
export function describeDatabase(settings: DatabaseSettings): string {
  if (!settings.databaseUrl) return sqlitePath(settings);
  return settings.databaseUrl.replace(/^(\w+:\/\/)[^/?]*@/, '$1').replace(/[?#].*/s, '');
}

export function noDatabase(settings: DatabaseSettings): string {
  return `There is no database at ${describeDatabase(settings)}. Use the server's working folder, DATA_DIR or DATABASE_URL.`;
}

export function knexConfig(settings: DatabaseSettings, options: ConnectionOptions): Knex.Config {
  const { connections, patient, readOnly } = options;
  const wait = patient ? PATIENT_WAIT_MS : WAIT_MS;
  const common: Knex.Config = {
    acquireConnectionTimeout: wait + 1000,
    migrations: { migrationSource },
    // Bound values include addresses and hashes, and errors reach the log.
    compileSqlOnError: false,
    // Knex prints to standard output what it also throws.
    log: { warn: () => undefined, error: () => undefined },
  };
  if (settings.databaseUrl) return { ...common, ...postgresConfig(settings.databaseUrl, WAIT_MS, options) };

  const mode = readOnly ? 'query_only = on' : 'journal_mode = wal';
  const pragmas = `pragma busy_timeout = ${wait}; pragma ${mode}; pragma synchronous = full; pragma foreign_keys = on`;
  const afterCreate = (connection: SqliteConnection, done: (error: Error | null) => void): void =>
    connection.exec(pragmas, done);
  return {
    ...common,
    client: 'sqlite3',
    connection: { filename: sqlitePath(settings) },
    useNullAsDefault: true,
    pool: { min: connections, max: connections, afterCreate },
  };
}

export function connect(settings: DatabaseSettings, options: ConnectionOptions): Knex {
  // SQLite would create the file readable by all; its journals copy the file's mode.
  if (!settings.databaseUrl && !options.readOnly) createPrivateFile(sqlitePath(settings));
  return knex(knexConfig(settings, options));
}

/** Runs `look` on one consistent view of an existing database, while others go on writing to it. */
export async function inspect<T>(
  settings: DatabaseSettings,
  look: (db: Knex) => Promise<T>,
  { patient = false } = {},
): Promise<T> {
  const db = connect(settings, { connections: 1, patient, readOnly: true });
  try {
    return await db.transaction(
      look,
      settings.databaseUrl ? { isolationLevel: 'repeatable read', readOnly: true } : {},
    );
  } finally {
    await db.destroy();
  }
}

function createPrivateFile(path: string): void {
  try {
    // Exclusive, because closing any descriptor of an open database would drop this process's locks on it.
    closeSync(openSync(path, 'wx', 0o600));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
  }
}

export function openDatabase(settings: DatabaseSettings, { patient = false } = {}): Database {
  const engine = settings.databaseUrl ? 'postgres' : 'sqlite';
  // Readers have their own connections, so a queue of writes never delays a check of who someone is.
  const read = connect(settings, { connections: engine === 'postgres' ? 4 : 2, patient });
  const writer = connect(settings, { connections: 1, patient });
  return {
    engine,
    read,
    write: (work) =>
      writer.transaction(async (tx) => {
        await tx('state').update({ id: 1 });
        return work(tx);
      }),
    async close() {
      // In turn: SQLite folds its log into the file only when a connection knows that it is the last.
      await read.destroy();
      await writer.destroy();
    },
  };
}
