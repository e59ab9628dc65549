import { readdirSync } from 'node:fs';
import { extname } from 'node:path';
import type { Knex } from 'knex';

const FOLDER = new URL('../../migrations/', import.meta.url);
const EXTENSION = extname(import.meta.url);
const POSTGRES_LOCK = 0x67746873;
const SQLITE_APPLICATION_ID = 0x67746873;

export class NewerDatabaseError extends Error {
  override name = 'NewerDatabaseError';
}

export function migrationNames(): string[] {
  return readdirSync(FOLDER)
    .filter((file) => file.endsWith(EXTENSION) && !file.endsWith('.d.ts'))
    .map((file) => file.slice(0, -EXTENSION.length))
    .sort();
}

/** Names carry no extension, so that the source and the build record the same migrations. */
export const migrationSource: Knex.MigrationSource<{ file: string }> = {
  // Knex's command line prints `file`.
  getMigrations: async () => migrationNames().map((file) => ({ file })),
  getMigrationName: ({ file }) => file,
  getMigration: ({ file }) => import(new URL(file + EXTENSION, FOLDER).href),
};

/** Reads only. Throws for a database that a newer release has migrated. */
export async function pendingMigrations(knex: Knex): Promise<string[]> {
  const known = migrationNames();
  const applied: string[] = (await knex.schema.hasTable('knex_migrations'))
    ? await knex('knex_migrations').pluck('name')
    : [];
  const unknown = applied.filter((name) => !known.includes(name));
  if (unknown.length > 0) {
    throw new NewerDatabaseError(
      `The database comes from a newer release of Gatehouse (it has the migration ${unknown.join(', ')}). ` +
        'Nothing was changed. Upgrade Gatehouse, or restore a backup made by this release.',
    );
  }
  return known.filter((name) => !applied.includes(name));
}

/** One transaction under the engine's own lock: replicas take turns, and a killed process leaves nothing half done. */
export async function migrate(knex: Knex): Promise<string[]> {
  if ((await pendingMigrations(knex)).length === 0) return [];
  const postgres = knex.client.dialect === 'postgresql';
  return knex.transaction(async (tx) => {
    await tx.raw(
      postgres ? `select pg_advisory_xact_lock(${POSTGRES_LOCK})` : `pragma application_id = ${SQLITE_APPLICATION_ID}`,
    );
    const pending = await pendingMigrations(tx);
    // Knex's own lock can only be left over from a killed run of its command line.
    if (await tx.schema.hasTable('knex_migrations_lock')) await tx('knex_migrations_lock').update({ is_locked: 0 });
    await tx.migrate.latest({ migrationSource, disableTransactions: true });
    return pending;
  });
}
