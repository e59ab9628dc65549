import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { send } from '../support/browser.ts';

export const SERVER_CORE = '0';
export const LOAD_CORE = '1';

const root = mkdtempSync(join(tmpdir(), 'gatehouse-bench-'));
const running = new Set();

process.on('SIGINT', () => process.exit(130)).on('SIGTERM', () => process.exit(143));
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
  rmSync(root, { recursive: true, force: true, maxRetries: 3 });
});

export function newFolder() {
  return mkdtempSync(join(root, 'part-'));
}

/** Starts a program on one core. It is ended when the benchmark exits. */
export function startOn(core, command, { env = {}, cwd = newFolder() } = {}) {
  const child = spawn('taskset', ['--cpu-list', core, ...command], {
    cwd,
    env: { PATH: process.env.PATH, HOME: cwd, ...env },
  });
  const run = { child, output: '', exited: once(child, 'close').then(() => running.delete(child)) };
  running.add(child);
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      run.output = (run.output + text).slice(-10_000);
    });
  }
  return run;
}

/** Resolves at the server's first reply. */
export async function startServer(port, command, options = {}, core = SERVER_CORE) {
  const began = performance.now();
  const run = startOn(core, command, options);
  while (!(await send(`http://127.0.0.1:${port}/healthz`).catch(() => undefined))) {
    if (run.child.exitCode !== null || performance.now() - began > 60_000)
      throw new Error(`${command.join(' ')} did not start: ${run.output}`);
    await sleep(5);
  }
  return Object.assign(run, { port, startMs: performance.now() - began });
}

export function stop({ child, exited }) {
  child.kill('SIGTERM');
  return exited;
}

/** `figure` is VmRSS for now, or VmHWM for the peak. */
export function megabytes({ child }, figure) {
  const status = readFileSync(`/proc/${child.pid}/status`, 'utf8');
  return (Number(new RegExp(`${figure}:\\s*(\\d+)`).exec(status)[1]) * 1024) / 1e6;
}

export function cpuSeconds({ child }) {
  const fields = readFileSync(`/proc/${child.pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) / 100;
}
