import { closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import knex, { type Knex } from 'knex';
import type { Settings } from '../config/settings.ts';
import { migrationSource } from './migrations.ts';

const WAIT_MS = 3000;
const PATIENT_WAIT_MS = 120_000;
const POSTGRES_BIGINT = 20;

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
}

interface SqliteConnection {
  exec(sql: string, done: (error: Error | null) => void): void;
}

interface PostgresConnection {
  setTypeParser(type: number, parse: (text: string) => unknown): void;
}

export function sqlitePath(settings: DatabaseSettings): string {
  return join(settings.dataDir, 'gatehouse.sqlite');
}

export function knexConfig(settings: DatabaseSettings, { connections, patient }: ConnectionOptions): Knex.Config {
  const wait = patient ? PATIENT_WAIT_MS : WAIT_MS;
  const common: Knex.Config = {
    acquireConnectionTimeout: wait + 1000,
    migrations: { migrationSource },
    // Bound values include addresses and hashes, and errors reach the log.
    compileSqlOnError: false,
    // Knex prints to standard output what it also throws.
    log: { warn: () => undefined, error: () => undefined },
  };
  if (settings.databaseUrl) {
    const afterCreate = (connection: PostgresConnection, done: (error: null) => void): void => {
      connection.setTypeParser(POSTGRES_BIGINT, Number);
      done(null);
    };
    const limits = patient ? {} : { query_timeout: wait, idle_in_transaction_session_timeout: 10_000 };
    return {
      ...common,
      client: 'pg',
      connection: { connectionString: settings.databaseUrl, connectionTimeoutMillis: WAIT_MS, ...limits },
      pool: { min: 0, max: connections, afterCreate },
    };
  }
  const pragmas = `pragma busy_timeout = ${wait}; pragma journal_mode = wal; pragma synchronous = full; pragma foreign_keys = on`;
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
  if (!settings.databaseUrl) createPrivateFile(sqlitePath(settings));
  return knex(knexConfig(settings, options));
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
      await Promise.all([read.destroy(), writer.destroy()]);
    },
  };
}
