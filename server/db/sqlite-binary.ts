import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { RemediableError } from './failures.ts';

const require = createRequire(import.meta.url);

export const BUILD_NEEDS = 'It takes a few minutes, and needs python3, make and a C++ compiler.';

export function sqliteFolder(): string {
  return dirname(require.resolve('sqlite3/package.json'));
}

/**
 * sqlite3's installer never tries the binary that it downloads, which needs a newer glibc than many systems have. Knex
 * would answer that with advice to install the same one again.
 */
export function loadSqlite(): void {
  const folder = sqliteFolder();
  try {
    require(folder);
  } catch (error) {
    const [reason = ''] = (error as Error).message.split('\n');
    const state = reason.startsWith('Could not locate') ? 'is missing' : `does not load on this system: ${reason}`;
    // Unlike `npm rebuild`, this never downloads, and runs even where install scripts are not allowed.
    const command = `cd "${folder}" && npm run rebuild`;
    throw new RemediableError(`the binary of sqlite3 ${state}`, `Build it from source. ${BUILD_NEEDS} Run: ${command}`);
  }
}
