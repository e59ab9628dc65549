import { LRUCache } from 'lru-cache';

const MAX_STATEMENTS = 150;
/** Longer SQL has a list in it, and is unlikely to come again. */
const MAX_SQL_LENGTH = 1000;
/** A statement holds on to its last values. */
const MAX_VALUE_LENGTH = 20_000;
/** Schema changes, pragmas and savepoints are rare, or are applied while they are prepared. */
const REUSABLE = /^(select|insert|update|delete|begin|commit)/i;

type Done = (error: Error | null, rows?: unknown) => void;

interface Statement {
  changes?: number;
  lastID?: number;
  run(bindings: unknown[], done: Done): void;
  all(bindings: unknown[], done: Done): void;
  finalize(): void;
}

export interface SqliteConnection {
  exec(sql: string, done: Done): void;
  prepare(sql: string, done: Done): Statement;
  run(sql: string, bindings: unknown[], done: Done): void;
  all(sql: string, bindings: unknown[], done: Done): void;
  close(done: Done): void;
}

function isReusable(method: 'run' | 'all', sql: string, bindings: unknown[]): boolean {
  // `run` stops at the first row, and would leave the statement under way.
  if (!REUSABLE.test(sql) || (method === 'run' && sql.includes('returning'))) return false;
  return sql.length <= MAX_SQL_LENGTH && !bindings.some((value) => String(value).length > MAX_VALUE_LENGTH);
}

/**
 * Knex has each query prepared anew, which costs a parse and one more trip to the thread pool: about as much as running
 * it. This keeps the statements of one connection. Each runs to its end, so none holds a lock while it waits.
 */
export function reuseStatements(connection: SqliteConnection): void {
  const statements = new LRUCache<string, Statement>({ max: MAX_STATEMENTS, dispose: (unused) => unused.finalize() });

  for (const method of ['run', 'all'] as const) {
    const once = connection[method].bind(connection);
    connection[method] = (sql, bindings = [], done) => {
      if (!isReusable(method, sql, bindings)) return once(sql, bindings, done);
      const known = statements.get(sql);
      function finish(this: Statement, error: Error | null, rows?: unknown): void {
        // One that was turned away by a lock is still under way.
        if (error) statements.delete(sql);
        // Knex reads these later, when the statement may have run again.
        done.call({ changes: this.changes, lastID: this.lastID }, error, rows);
      }
      if (known) return known[method](bindings, finish);
      const statement = connection.prepare(sql, (error) => {
        if (error) return done(error);
        statements.set(sql, statement);
        statement[method](bindings, finish);
      });
    };
  }

  const close = connection.close.bind(connection);
  connection.close = (done) => {
    statements.clear();
    close(done);
  };
}
