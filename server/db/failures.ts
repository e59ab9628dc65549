const OUTAGE_CODES =
  /^(SQLITE_(BUSY|LOCKED|FULL|IOERR|CANTOPEN|READONLY|CORRUPT|NOTADB|PROTOCOL)|E(CONN|PIPE|TIMEDOUT|HOSTUNREACH|NETUNREACH|NOTFOUND|AI_AGAIN)|(08|28|53|57|58)[0-9A-Z]{3}$|55P03|25006|25P03|3D000)/;
const OUTAGE_MESSAGES =
  /Connection terminated|Connection ended|Query read timeout|timeout expired|not queryable|Unable to acquire a connection/;

/** The answer cannot be known just now. Callers reply 503, and never guess. */
export class UnavailableError extends Error {
  override name = 'UnavailableError';
}

/** True for a database that is down, locked or full, as opposed to a mistake in a query. */
export function isUnavailable(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  return (
    error instanceof UnavailableError ||
    error.name === 'KnexTimeoutError' ||
    OUTAGE_CODES.test(String((error as NodeJS.ErrnoException).code)) ||
    OUTAGE_MESSAGES.test(error.message)
  );
}
