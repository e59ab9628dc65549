import { createRequire } from 'node:module';
import type { Knex } from 'knex';
import type { Client, QueryConfig, QueryResult } from 'pg';
import { clientConfig, type Limits, limitsIn, withFix } from './postgres-url.ts';

const BIGINT = 20;
/** So that a replica which freezes while it holds the write lock does not stop the others for long. */
const IDLE_IN_TRANSACTION_MS = 10_000;

type Query = (config: QueryConfig & { query_timeout?: number }) => Promise<QueryResult>;
type QueryCallback = (error: Error | undefined, result?: QueryResult) => void;

/**
 * After a timeout pg leaves the query running and drops whatever is queued behind it, a rollback included. Back in the
 * pool, that connection would commit the abandoned half of a change along with the next one.
 */
function discardingAfterTimeout(connection: Client): Query {
  const query: Query = connection.query.bind(connection);
  return (config) =>
    query(config).catch((error: Error) => {
      if (error.message === 'Query read timeout') {
        connection.emit('error', error);
        void connection.end();
      }
      throw error;
    });
}

function setStatements(scope: 'session' | 'local', limits: Limits): string {
  return Object.entries(limits)
    .map(([name, milliseconds]) => `set ${scope} ${name} = ${milliseconds};`)
    .join(' ');
}

/**
 * A pooler may give each transaction another session, and give that session to other programs afterwards. So the limits
 * are set in every transaction, and a query outside of one gets its own.
 */
function limitingEachTransaction(query: Query, limits: Limits): Query {
  const setLimits = setStatements('local', limits);
  let inTransaction = false;
  return async (config) => {
    if (inTransaction) {
      inTransaction = !/^(commit|rollback);?$/i.test(config.text);
      return query(config);
    }
    try {
      if (/^begin\b/i.test(config.text)) {
        const begun = await query({ text: `${config.text}; ${setLimits}` });
        inTransaction = true;
        return begun;
      }
      await query({ text: `begin; ${setLimits}` });
      const result = await query(config);
      await query({ text: 'commit' });
      return result;
    } catch (error) {
      // This fails only on a connection that is spent.
      await query({ text: 'rollback' }).catch(() => undefined);
      throw error;
    }
  };
}

/** The limits are not sent on connecting, where PgBouncer refuses them, or drops them if it was told to ignore them. */
async function limited(connection: Client, limits: Limits, wait: number): Promise<Query> {
  const query = discardingAfterTimeout(connection);
  const { rows } = await query({ text: 'select pg_backend_pid() as pid', query_timeout: wait });
  if (Object.keys(limits).length === 0) return query;
  // A pooler greets its client with a process id that it made up.
  if (rows[0].pid !== (connection as Client & { processID: number }).processID)
    return limitingEachTransaction(query, limits);
  await query({ text: setStatements('session', limits), query_timeout: wait });
  return query;
}

export function postgresConfig(
  url: string,
  wait: number,
  { connections, patient }: { connections: number; patient?: boolean },
): Knex.Config {
  // The server's own limit ends a query that Gatehouse has given up on, which would otherwise keep its place there.
  const limits: Limits = {
    ...(!patient && { statement_timeout: wait, idle_in_transaction_session_timeout: IDLE_IN_TRANSACTION_MS }),
    ...limitsIn(url),
  };
  const timeouts = { connectionTimeoutMillis: wait, keepAlive: true, ...(!patient && { query_timeout: wait }) };
  const spent = new WeakSet<Client>();
  const Dialect: typeof Knex.Client = createRequire(import.meta.url)('knex/lib/dialects/postgres/index.js');

  class PostgresClient extends Dialect {
    override async acquireRawConnection(): Promise<Client> {
      const connection: Client = new this.driver.Client({ ...clientConfig(url), ...timeouts });
      connection.on('error', () => spent.add(connection)).on('end', () => spent.add(connection));
      connection.setTypeParser(BIGINT, Number);
      try {
        await connection.connect();
        const query = await limited(connection, limits, wait);
        const forKnex = (config: QueryConfig, done: QueryCallback): void =>
          void query(config).then((result) => done(undefined, result), done);
        return Object.assign(connection, { query: forKnex });
      } catch (error) {
        void connection.end();
        throw withFix(error);
      }
    }

    override async validateConnection(connection: Client): Promise<boolean> {
      return !spent.has(connection);
    }
  }

  // Without a `connection`, Knex would make no pool.
  return { client: PostgresClient, connection: {}, pool: { min: 0, max: connections } };
}
