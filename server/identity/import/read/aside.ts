import { fork } from 'node:child_process';
import { extname } from 'node:path';
import type { ReadOptions, ReadOutcome } from './file.ts';

/** About 30 people from Authelia, or 200 addresses: read sooner than a process starts. */
const SMALL_BYTES = 8 * 1024;
const TIMEOUT_MS = 60_000;
const READER = new URL(`./reader-process${extname(import.meta.url)}`, import.meta.url);
const GAVE_UP = 'The file took too much time or memory to read. Check that it is the right one, or split it.';

/** As `readPeople`, for a server. Parsing a large file takes seconds and much memory, so another process does it. */
export async function readAside(bytes: Buffer, options: ReadOptions): Promise<ReadOutcome> {
  if (bytes.length <= SMALL_BYTES) return (await import('./read.ts')).readPeople(bytes, options);
  const reader = fork(READER, { env: {}, serialization: 'advanced', stdio: 'ignore', timeout: TIMEOUT_MS });
  try {
    return await new Promise<ReadOutcome>((resolve, reject) => {
      reader.on('error', reject).once('message', (outcome) => resolve(outcome as ReadOutcome));
      reader.once('exit', (code, signal) =>
        signal ? resolve({ ok: false, problem: GAVE_UP }) : reject(new Error(`The file's reader exited with ${code}.`)),
      );
      reader.send({ bytes, options });
    });
  } finally {
    reader.kill();
  }
}
