import type { IncomingMessage } from 'node:http';
import type { Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';
import { bodyParser } from '@koa/bodyparser';
import type { Middleware } from 'koa';
import { isSafeMethod } from '../browser/cross-origin.ts';
import { invalidInput, Problem } from '../errors/problem.ts';

const MAX_BODY_BYTES = 64 * 1024;
const BODY_TIMEOUT_MS = 30_000;
const DECOMPRESSORS = new Map<string | undefined, () => Transform>([
  ['gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
]);

export function hasBody({ headers }: IncomingMessage): boolean {
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
}

function tooLarge(): Problem {
  return new Problem(413, 'body_too_large', 'The request body is larger than the limit of 64 KiB.');
}

/**
 * The parser would decompress by itself, but stops listening at the limit. A fault further on in the body would then be
 * an error that nobody handles, which ends the process.
 */
function decompressed(req: IncomingMessage): Transform | undefined {
  const stream = DECOMPRESSORS.get(req.headers['content-encoding'])?.();
  if (!stream || req.readableEnded) return undefined;
  stream.on('error', () => undefined);
  req.once('close', () => req.complete || stream.destroy(new Error('The sender left.')));
  return Object.assign(req.pipe(stream), { headers: {} });
}

export function body(): Middleware {
  const parse = bodyParser({
    enableTypes: ['json', 'form'],
    jsonLimit: MAX_BODY_BYTES,
    formLimit: MAX_BODY_BYTES,
    // The parser's own message would quote the body, which may hold a password.
    onError(error) {
      throw (error as { status?: number }).status === 413
        ? tooLarge()
        : invalidInput('The request body is not a readable JSON object or form.');
    },
  });
  return async (ctx, next) => {
    const { req } = ctx;
    if (Number(ctx.headers['content-length']) > MAX_BODY_BYTES) throw tooLarge();
    if (isSafeMethod(ctx.method)) return next();
    // The server sets no deadline of its own, since proxied uploads may take hours.
    const deadline = setTimeout(() => req.destroy(), BODY_TIMEOUT_MS);
    const plain = decompressed(req);
    let parsed = false;
    try {
      await parse(plain ? Object.create(ctx, { req: { value: plain } }) : ctx, async () => {
        parsed = true;
      });
    } finally {
      clearTimeout(deadline);
      // Left half read, it would hold up the next request on a proxy's connection.
      req.unpipe().resume();
      plain?.destroy();
    }
    if (parsed) await next();
  };
}
