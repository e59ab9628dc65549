import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { createBrowser } from '../support/browser.ts';
import { listening, ROOT, startProcess } from '../support/process.ts';
import { temporaryFolder } from '../support/workspace.ts';

const MODULES = join(ROOT, 'node_modules');
const BINARY = 'build/Release/node_sqlite3.node';
const WORKING_COMPILER = `mkdir -p build/Release && cp "${join(MODULES, 'sqlite3', BINARY)}" ${BINARY}`;

/** A built clone whose sqlite3 has this binary. A real compile takes minutes, so `compiler` stands in for node-gyp. */
function cloneWith(t, { binary, compiler = WORKING_COMPILER }) {
  const cwd = temporaryFolder(t);
  const copied = ['package.json', 'dist', 'views', 'node_modules/knex', 'node_modules/sqlite3/lib'];
  for (const path of [...copied, 'node_modules/sqlite3/package.json'])
    cpSync(join(ROOT, path), join(cwd, path), { recursive: true });
  mkdirSync(join(cwd, 'node_modules/.bin'));
  for (const name of readdirSync(MODULES))
    if (!existsSync(join(cwd, 'node_modules', name))) symlinkSync(join(MODULES, name), join(cwd, 'node_modules', name));
  const builds = join(cwd, 'builds');
  writeFileSync(builds, '');
  for (const [name, script] of Object.entries({ tsc: '', 'node-gyp': `echo "$1" >> "${builds}"; ${compiler}` }))
    writeFileSync(join(cwd, 'node_modules/.bin', name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  if (binary) {
    mkdirSync(join(cwd, 'node_modules/sqlite3/build/Release'), { recursive: true });
    writeFileSync(join(cwd, 'node_modules/sqlite3', BINARY), binary);
  }
  const env = { PATH: process.env.PATH, HOME: cwd, PORT: '0', npm_config_update_notifier: 'false' };
  async function run(command) {
    const started = startProcess(t, 'sh', ['-c', command], { cwd, env });
    return { code: await started.exited, output: started.stdout + started.stderr };
  }
  return { cwd, env, run, builds: () => readFileSync(builds, 'utf8') };
}

/** The real binary, asking for a glibc that no system has. */
const forNewerSystem = () =>
  Buffer.from(readFileSync(join(MODULES, 'sqlite3', BINARY), 'latin1').replaceAll('GLIBC_2.', 'GLIBC_9.'), 'latin1');
const UNLOADABLE = process.report.getReport().header.glibcVersionRuntime ? forNewerSystem() : 'not a library';

test.serial('npm start builds a binary that does not load, once, and ends in a running server', async (t) => {
  const { cwd, env, run, builds } = cloneWith(t, { binary: UNLOADABLE });
  // npm hands no signal on to the server, so its whole group is ended.
  const npm = spawn('npm', ['start'], { cwd, detached: true, env });
  const server = { child: npm, stdout: '', stderr: '' };
  const closed = once(npm, 'close');
  t.teardown(() => Promise.all([npm.exitCode === null && process.kill(-npm.pid, 'SIGKILL'), closed]));
  for (const stream of ['stdout', 'stderr'])
    npm[stream].on('data', (text) => {
      server[stream] += text;
    });

  t.is((await createBrowser((await listening(server)).url).get('/readyz')).status, 200);
  t.regex(server.stderr, /sqlite3 does not load.*built from source/);
  t.is((await run('npm run build:sqlite')).code, 0);
  t.is(builds(), 'rebuild\n');
});

for (const [state, binary] of [
  ['does not load', UNLOADABLE],
  ['is missing', undefined],
]) {
  test.serial(`serve and doctor say that the binary ${state}, and their command mends it`, async (t) => {
    const { run } = cloneWith(t, { binary });
    const doctor = await run('node dist/server/cli/main.js doctor');
    const serve = await run('node dist/server/cli/main.js serve');
    const commands = [doctor, serve].map(({ code, output }) => {
      t.is(code, 1);
      t.regex(output, new RegExp(`binary of sqlite3 ${state}`));
      return /Run: (.*)/.exec(output)[1];
    });
    t.is(commands[0], commands[1]);
    t.is((await run(commands[0])).code, 0);
    t.is((await run('node dist/server/cli/main.js migrate')).code, 0);
  });
}

test.serial('a build that fails names the tools, and PostgreSQL needs no build', async (t) => {
  const { cwd, run, builds } = cloneWith(t, { binary: UNLOADABLE, compiler: 'exit 1' });
  const { code, output } = await run('npm start');
  t.is(code, 1);
  t.regex(output, /could not be built.*python3 make g\+\+/);

  writeFileSync(join(cwd, '.env'), 'DATABASE_URL=postgres://127.0.0.1/gatehouse\n');
  t.is((await run('npm run build:sqlite')).code, 0);
  t.is(builds(), 'rebuild\n');
});
