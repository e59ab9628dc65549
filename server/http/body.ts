import type { IncomingMessage } from 'node:http';
import { bodyParser } from '@koa/bodyparser';
import type { Middleware } from 'koa';
import { isSafeMethod } from './cross-origin.ts';
import { invalidInput, Problem } from './problem.ts';

const MAX_BODY_BYTES = 64 * 1024;
const BODY_TIMEOUT_MS = 30_000;

export function hasBody({ headers }: IncomingMessage): boolean {
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
}

function tooLarge(): Problem {
  return new Problem(413, 'body_too_large', 'The request body is larger than the limit of 64 KiB.');
}

export function body(): Middleware {
  const parse = bodyParser({
    enableTypes: ['json', 'form'],
    jsonLimit: MAX_BODY_BYTES,
    formLimit: MAX_BODY_BYTES,
    // The parser's own message would quote the body, which may hold a password.
    onError(error, { req }) {
      // Left half read, it would hold up the next request on a proxy's connection.
      req.unpipe().resume();
      throw (error as { status?: number }).status === 413
        ? tooLarge()
        : invalidInput('The request body is not a readable JSON object or form.');
    },
  });
  return (ctx, next) => {
    if (Number(ctx.headers['content-length']) > MAX_BODY_BYTES) throw tooLarge();
    if (isSafeMethod(ctx.method)) return next();
    // The server sets no deadline of its own, since proxied uploads may take hours.
    const deadline = setTimeout(() => ctx.req.destroy(), BODY_TIMEOUT_MS);
    return parse(ctx, () => {
      clearTimeout(deadline);
      return next();
    }).finally(() => clearTimeout(deadline));
  };
}
