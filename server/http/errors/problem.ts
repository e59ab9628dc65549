import { STATUS_CODES } from 'node:http';
import { RightsLostError } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import { counted } from '../../core/text.ts';
import { isUnavailable } from '../../db/failures.ts';
import type { RateLimited } from '../../identity/limits/guesses.ts';

export const PROBLEM_TYPE = 'application/problem+json';

/** A refusal that ends a request. The API shows it as RFC 9457 JSON, and a page as the error page. */
export class Problem extends Error {
  override name = 'Problem';
  readonly status: number;
  /** Stable, for programs. */
  readonly code: string;
  readonly headers: Record<string, string>;

  constructor(status: number, code: string, detail: string, headers: Record<string, string> = {}) {
    super(detail);
    this.status = status;
    this.code = code;
    this.headers = status === 401 ? { 'WWW-Authenticate': 'Bearer', ...headers } : headers;
  }

  toJSON(): object {
    const { status, code, message: detail } = this;
    return { type: 'about:blank', title: STATUS_CODES[status], status, code, detail };
  }
}

export function notFound(detail = 'There is nothing at this address.'): Problem {
  return new Problem(404, 'not_found', detail);
}

export function invalidInput(detail: string): Problem {
  return new Problem(400, 'invalid_input', detail);
}

export function rateLimited({ retryAfter }: Pick<RateLimited, 'retryAfter'>, what = 'failed attempts'): Problem {
  const minutes = Math.ceil(retryAfter / 60);
  const detail = `Too many ${what}. Try again in ${counted(minutes, 'minute')}.`;
  return new Problem(429, 'rate_limited', detail, { 'Retry-After': String(retryAfter) });
}

/** What to tell the visitor about anything thrown. The cause goes to the log, and only there. */
export function toProblem(core: Core, error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof RightsLostError) {
    return error.lost === 'role'
      ? new Problem(403, 'forbidden', 'Your role was lowered in the meantime, so nothing was changed.')
      : new Problem(401, 'unauthenticated', 'Your session or token ended in the meantime, so nothing was changed.');
  }
  if (isUnavailable(error)) {
    core.warnSparingly(
      'unavailable',
      { err: error },
      'refused a request: the database is unavailable or the server is too busy',
    );
    const detail =
      'Sign-in is unavailable: the database cannot be used or the server is too busy. Try again in a moment.';
    return new Problem(503, 'unavailable', detail, { 'Retry-After': '5' });
  }
  core.log.error({ err: error }, 'a request failed');
  return new Problem(500, 'internal_error', 'Something went wrong on the server. The cause is in its log.');
}
