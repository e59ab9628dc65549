import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { withDotenv } from '../config/env/dotenv.ts';
import { spellingsOf, unwrap } from '../config/env/variables.ts';
import { BUILD_NEEDS, sqliteFolder } from '../db/sqlite-binary.ts';
import { remark } from './output.ts';

// Run by npm before `start` and the tests: compiles sqlite3 where the binary that it installed does not load.

const folder = sqliteFolder();

/** In a process of its own, since a damaged binary can end the one that loads it. */
function loads(): boolean {
  return spawnSync(process.execPath, ['--eval', 'require(process.argv[1])', folder], { stdio: 'ignore' }).status === 0;
}

function usesPostgres(): boolean {
  try {
    const env = withDotenv(process.env);
    return spellingsOf('DATABASE_URL').some((name) => unwrap(env[name]));
  } catch {
    // The server says what is wrong with `.env`.
    return false;
  }
}

function build(): void {
  // node-gyp would download the headers that most installations of Node have at hand.
  const nodedir = join(process.execPath, '../..');
  const headers = existsSync(join(nodedir, 'include/node/common.gypi')) && { npm_config_nodedir: nodedir };
  const env = { JOBS: 'max', ...headers, ...process.env };
  // Standard output is the server's.
  spawnSync('npm run rebuild', { cwd: folder, env, shell: true, stdio: ['ignore', process.stderr, process.stderr] });
}

if (!loads() && !usesPostgres()) {
  remark(`The binary of sqlite3 does not load on this system, so it is built from source, once. ${BUILD_NEEDS}`);
  build();
  if (!loads()) {
    remark('sqlite3 could not be built. Install the tools (on Debian: apt install python3 make g++), and try again.');
    process.exitCode = 1;
  }
}
