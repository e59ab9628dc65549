import type { ReadOptions } from './file.ts';
import { readPeople } from './read.ts';

// The program that `readAside` starts. It reads one file, and is then ended.
process.once('message', ({ bytes, options }: { bytes: Buffer; options: ReadOptions }) => {
  process.send?.(readPeople(bytes, options));
});
