import type { IncomingMessage } from 'node:http';
import type { Principal } from '../../core/principal.ts';
import { crossOriginProblem, isCrossOrigin } from '../browser/cross-origin.ts';
import { invalidInput } from '../errors/problem.ts';
import { guarded } from '../guards/guards.ts';
import type { Context, Routes, Services } from '../services.ts';
import { type BodyReader, MAX_BODY_BYTES, readPlainBody, tooLarge } from './body.ts';

const UPLOAD_TIMEOUT_MS = 5 * 60_000;
const MAX_FILES = 4;
const MAX_PARTS = 5000;

export type UploadedFile =
  { ok: true; filename: string; bytes: Buffer } | { ok: false; reason: 'too_large'; filename: string };

interface Form {
  /** A name that comes twice has a list, as in any other form. */
  fields: Record<string, string | string[]>;
  files: Map<string, UploadedFile>;
}

function unreadable(): Error {
  return invalidInput('The request body is not a readable form.');
}

/** What a file holds beyond its limit is read and dropped, since a browser shows no reply until it has sent everything. */
async function readMultipart(req: IncomingMessage, maxFileBytes: number, maxTextBytes: number): Promise<Form> {
  const { Busboy } = await import('@fastify/busboy');
  const form: Form = { fields: Object.create(null), files: new Map() };
  let textBytes = 0;
  return new Promise((resolve, reject) => {
    const fail = (): void => reject(unreadable());
    if (req.destroyed || req.headers['content-encoding']) return fail();
    let parser: InstanceType<typeof Busboy>;
    try {
      parser = new Busboy({
        headers: { 'content-type': req.headers['content-type'] ?? '' },
        limits: { fileSize: maxFileBytes, fieldSize: maxTextBytes, files: MAX_FILES, parts: MAX_PARTS },
      });
    } catch {
      return fail();
    }
    parser.on('field', (name, value, _nameIsCut, valueIsCut) => {
      textBytes += Buffer.byteLength(`${name}${value}`);
      if (valueIsCut) textBytes = Number.POSITIVE_INFINITY;
      if (textBytes > maxTextBytes) return;
      const earlier = form.fields[name];
      form.fields[name] = earlier === undefined ? value : [earlier, value].flat();
    });
    parser.on('file', (name, stream, filename = '') => {
      const chunks: Buffer[] = [];
      stream.on('error', fail).on('data', (chunk: Buffer) => chunks.push(chunk));
      stream.on('end', () => {
        const bytes = Buffer.concat(chunks);
        if (stream.truncated) form.files.set(name, { ok: false, reason: 'too_large', filename });
        // For a field left empty, a browser sends a file with neither.
        else if (filename !== '' || bytes.length > 0) form.files.set(name, { ok: true, filename, bytes });
      });
    });
    for (const limit of ['filesLimit', 'partsLimit'])
      parser.on(limit, () => reject(invalidInput('The form has too many files or fields.')));
    parser
      .on('error', fail)
      .on('finish', () => (textBytes > maxTextBytes ? reject(tooLarge(maxFileBytes)) : resolve(form)));
    req.once('close', () => req.complete || fail()).pipe(parser);
  });
}

async function readUpload(ctx: Context, maxBytes: number): Promise<void> {
  const { req } = ctx;
  // Text may stand in for a file, and grows when it is encoded.
  const maxTextBytes = 2 * maxBytes + MAX_BODY_BYTES;
  if (!ctx.is('multipart/form-data')) return readPlainBody(ctx, maxTextBytes, UPLOAD_TIMEOUT_MS);
  if (req.readableEnded) throw invalidInput('Another body parser has read this upload. Mount Gatehouse before it.');
  const deadline = setTimeout(() => req.destroy(), UPLOAD_TIMEOUT_MS);
  try {
    const { fields, files } = await readMultipart(req, maxBytes, maxTextBytes);
    ctx.request.body = fields;
    ctx.state.uploadedFiles = files;
  } finally {
    clearTimeout(deadline);
    req.unpipe().resume();
  }
}

/**
 * Adds a POST route for admins that also takes `multipart/form-data`, with files of up to `maxBytes` each.
 * Read its other fields with `formField`, as for any form.
 */
export function uploadRoute(
  router: Routes,
  services: Services,
  path: string,
  { maxBytes }: { maxBytes: number },
  handler: (ctx: Context, principal: Principal) => void | Promise<void>,
): void {
  // Runs in place of the usual reader, so the CSRF check follows it, and then the route's own guard once more.
  const readBody: BodyReader = async (ctx, next) => {
    if (isCrossOrigin(ctx.headers)) throw crossOriginProblem();
    await guarded(services, 'admin', async () => {
      await readUpload(ctx, maxBytes);
      await next();
    })(ctx, next);
  };
  router.post(path, Object.assign(guarded(services, 'admin', handler), { readBody }));
}

/** Undefined when no file was chosen. */
export function uploadedFile(ctx: Context, name: string): UploadedFile | undefined {
  return (ctx.state.uploadedFiles as Form['files'] | undefined)?.get(name);
}
