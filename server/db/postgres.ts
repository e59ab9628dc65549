import type { Knex } from 'knex';
import type { Client, QueryConfig } from 'pg';

const BIGINT = 20;
/** So that a replica which freezes while it holds the write lock does not stop the others for long. */
const IDLE_IN_TRANSACTION_MS = 10_000;

type QueryCallback = (error: Error | undefined, result: unknown) => void;

/**
 * After a timeout pg leaves the query running and drops whatever is queued behind it, a rollback included. Back in the
 * pool, that connection would commit the abandoned half of a change along with the next one.
 */
function discardAfterTimeout(connection: Client): void {
  const query = connection.query.bind(connection);
  const guarded = (config: QueryConfig, callback: QueryCallback): void =>
    query(config, (error, result) => {
      if (error?.message === 'Query read timeout') {
        // This is how Knex learns that a connection is spent.
        connection.emit('error', error);
        void connection.end();
      }
      callback(error, result);
    });
  Object.assign(connection, { query: guarded });
}

export function postgresConfig(
  url: string,
  wait: number,
  { connections, patient }: { connections: number; patient?: boolean },
): Knex.Config {
  const afterCreate = (connection: Client, done: (error: null) => void): void => {
    connection.setTypeParser(BIGINT, Number);
    discardAfterTimeout(connection);
    done(null);
  };
  // The server's own limit ends a query that Gatehouse has given up on, which would otherwise keep its place there.
  const limits = {
    query_timeout: wait,
    statement_timeout: wait,
    idle_in_transaction_session_timeout: IDLE_IN_TRANSACTION_MS,
  };
  return {
    client: 'pg',
    connection: { connectionString: url, connectionTimeoutMillis: wait, keepAlive: true, ...(!patient && limits) },
    pool: { min: 0, max: connections, afterCreate },
  };
}
