import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { eventually } from './loopback.ts';
import { temporaryFolder } from './workspace.ts';

// By the package's own name, since the tests run from their source and from a build.
export const ROOT = fileURLToPath(new URL('.', import.meta.resolve('gatehouse-auth/package.json')));
export const BUILT_COMMAND = `${ROOT}dist/server/cli/main.js`;

/** Starts a program with only the given environment, and ends it with the test. */
export function startProcess(t, program, args, { env = {}, cwd = temporaryFolder(t), input = '' } = {}) {
  const child = spawn(program, args, { cwd, env: { PATH: process.env.PATH, ...env } });
  const run = { child, stdout: '', stderr: '', exited: once(child, 'close').then(([code]) => code) };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      run[stream] += text;
    });
  }
  child.stdin.on('error', () => undefined).end(input);
  t.teardown(() => {
    child.kill('SIGKILL');
    return run.exited;
  });
  return run;
}

/** Runs the built `gatehouse` command to its end. */
export async function runCommand(t, args, options = {}) {
  const run = startProcess(t, process.execPath, [BUILT_COMMAND, ...args], options);
  return { code: await run.exited, stdout: run.stdout, stderr: run.stderr };
}

/** Waits for a starting server's banner, and adds its `url`. */
export async function listening(run) {
  const [, port] = await eventually(() => {
    if (run.child.exitCode !== null) throw new Error(`The server exited: ${run.stderr}`);
    return /listening on http:\S+:(\d+)/.exec(run.stdout);
  });
  return Object.assign(run, { url: `http://localhost:${port}` });
}

/** Runs the built `gatehouse serve` as a process of its own. */
export function startServerProcess(t, env, options = {}) {
  return listening(startProcess(t, process.execPath, [BUILT_COMMAND, 'serve'], { env, ...options }));
}
