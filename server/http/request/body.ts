import type { IncomingMessage } from 'node:http';
import type { Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';
import { bodyParser } from '@koa/bodyparser';
import type { Middleware, Next } from 'koa';
import { isSafeMethod } from '../browser/cross-origin.ts';
import { invalidInput, Problem } from '../errors/problem.ts';
import type { Context, Routes } from '../services.ts';

export const MAX_BODY_BYTES = 64 * 1024;
const BODY_TIMEOUT_MS = 30_000;
const DECOMPRESSORS = new Map<string | undefined, () => Transform>([
  ['gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
]);

export function hasBody({ headers }: IncomingMessage): boolean {
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
}

export function tooLarge(maxBytes: number): Problem {
  const limit = maxBytes % 2 ** 20 === 0 ? `${maxBytes / 2 ** 20} MiB` : `${Math.floor(maxBytes / 1024)} KiB`;
  return new Problem(413, 'body_too_large', `The request body is larger than the limit of ${limit}.`);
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

/** Reads JSON or a URL-encoded form into `ctx.request.body`. */
export async function readPlainBody(ctx: Context, maxBytes: number, timeoutMs: number): Promise<void> {
  const { req } = ctx;
  if (Number(ctx.headers['content-length']) > maxBytes) throw tooLarge(maxBytes);
  if (isSafeMethod(ctx.method)) return;
  const parse = bodyParser({
    enableTypes: ['json', 'form'],
    jsonLimit: maxBytes,
    formLimit: maxBytes,
    // The parser's own message would quote the body, which may hold a password.
    onError(error) {
      throw (error as { status?: number }).status === 413
        ? tooLarge(maxBytes)
        : invalidInput('The request body is not a readable JSON object or form.');
    },
  });
  // The server sets no deadline of its own, since proxied uploads may take hours.
  const deadline = setTimeout(() => req.destroy(), timeoutMs);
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
  if (!parsed) throw invalidInput('The sender left before the request body was read.');
}

export type BodyReader = (ctx: Context, next: Next) => Promise<void>;

/** The reader that `uploadRoute` left on the handler of the first route to match. */
function ownReader(router: Routes, ctx: Context): BodyReader | undefined {
  const route = router.match(ctx.path, ctx.method).pathAndMethod.find((layer) => layer.methods.length > 0);
  return (route?.stack.at(-1) as { readBody?: BodyReader } | undefined)?.readBody;
}

export function body(router: Routes): Middleware {
  return async (koaContext, next) => {
    const ctx = koaContext as Context;
    const readBody = ctx.method === 'POST' ? ownReader(router, ctx) : undefined;
    if (readBody) return readBody(ctx, next);
    await readPlainBody(ctx, MAX_BODY_BYTES, BODY_TIMEOUT_MS);
    await next();
  };
}
