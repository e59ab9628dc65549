import { readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';

export const MAX_IMAGE_BYTES = 256 * 1024;

const SIGNATURES: [type: string, start: RegExp][] = [
  ['image/png', /^\x89PNG\r\n/],
  ['image/jpeg', /^\xff\xd8\xff/],
  ['image/webp', /^RIFF.{4}WEBP/s],
  // Editors put a declaration, comments and a doctype first.
  ['image/svg+xml', /^(\xef\xbb\xbf)?\s*(<[?!].*)?<svg[\s>]/s],
];

export type Image = { ok: true; type: string; content: Buffer };
/** `problem` continues a sentence that starts with the image's name. */
export type ImageOutcome = Image | { ok: false; problem: string };

export const IMAGE_TOO_LARGE = {
  ok: false,
  problem: 'is larger than the limit of 256 KiB. Use a smaller image.',
} as const;

/** Goes by the content, never by a name or a type that came with it. */
export function toImage(content: Buffer): ImageOutcome {
  if (content.length > MAX_IMAGE_BYTES) return IMAGE_TOO_LARGE;
  const start = content.toString('latin1', 0, 8192);
  const [type] = SIGNATURES.find(([, signature]) => signature.test(start)) ?? [];
  return type ? { ok: true, type, content } : { ok: false, problem: 'is not a PNG, JPEG, WebP or SVG image.' };
}

export function readImage(configDir: string, name: string): ImageOutcome {
  const path = resolve(configDir, name);
  try {
    const file = statSync(path);
    if (!file.isFile()) return { ok: false, problem: `names ${path}, which is not a plain file.` };
    return file.size > MAX_IMAGE_BYTES ? IMAGE_TOO_LARGE : toImage(readFileSync(path));
  } catch (error) {
    return { ok: false, problem: `names ${path}, which cannot be read (${(error as NodeJS.ErrnoException).code}).` };
  }
}
