import type { Knex } from 'knex';
import { type Check, findings } from './check.ts';

const { warning, failed } = findings('database');

export interface PostgresFacts {
  /** How far this machine's clock is ahead of PostgreSQL's. */
  skew: number;
  standby: boolean;
  encoding: string;
  mayCreate: boolean;
}

export async function askPostgres(db: Knex): Promise<PostgresFacts> {
  const { rows } = await db.raw(`
    select clock_timestamp() as now, pg_is_in_recovery() as standby, current_setting('server_encoding') as encoding,
      coalesce(has_schema_privilege(current_schema(), 'create'), false) as "mayCreate"`);
  const { now, ...facts } = rows[0];
  return { ...facts, skew: Date.now() - now.getTime() };
}

/** What keeps Gatehouse from using a database that answers. */
export function obstacle(where: string, facts: PostgresFacts, mustMigrate: boolean): Check | undefined {
  if (facts.standby) return failed(`${where} is a read-only standby.`, 'Point DATABASE_URL at the primary.');
  if (mustMigrate && !facts.mayCreate)
    return failed(
      `${where} does not let this user create tables.`,
      'Make the user its owner: ALTER DATABASE name OWNER TO user',
    );
  return undefined;
}

export function checkEncoding(where: string, { encoding }: PostgresFacts): Check[] {
  if (encoding === 'UTF8') return [];
  return [
    warning(
      `${where} has the encoding ${encoding}, so people with some names or addresses cannot be stored.`,
      'Use a database made with: createdb --encoding UTF8 --template template0. A backup moves the data there.',
    ),
  ];
}
