import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { findProgram } from '../support/chromium.ts';
import { cpuSeconds, LOAD_CORE, newFolder, startOn } from './processes.ts';

const SCRIPT = fileURLToPath(new URL('load.lua', import.meta.url));

export function request(path, headers = {}, body = '') {
  const all = { Host: 'localhost', ...headers, ...(body && { 'Content-Length': Buffer.byteLength(body) }) };
  const lines = Object.entries(all).map((pair) => pair.join(': '));
  return [`${body ? 'POST' : 'GET'} ${path} HTTP/1.1`, ...lines, '', body].join('\r\n');
}

async function measured(server, command, cwd, expected) {
  const cpuBefore = cpuSeconds(server);
  const run = startOn(LOAD_CORE, command, { cwd });
  await run.exited;
  const result = JSON.parse(/^\{.*\}$/m.exec(run.output)?.[0] ?? '{}');
  if (!result.replies || result.failed > 0)
    throw new Error(`Not every reply was ${expected}:\n${run.output}\n${server.output}`);
  const used = cpuSeconds(server) - cpuBefore;
  return {
    rate: result.replies / result.seconds,
    perCpuSecond: result.replies / used,
    p99: result.p99,
    busy: used / result.seconds,
  };
}

/** Returns a function that loads `server` for some seconds. `expected` is [status, a header's name or "body", text in it]. */
export function load(server, requests, expected, connections = 64) {
  const cwd = newFolder();
  writeFileSync(join(cwd, 'requests'), [requests].flat().join('\0'));
  return (seconds) => {
    const options = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '30s', '-s', SCRIPT];
    const target = [`http://127.0.0.1:${server.port}`, '--', 'requests', ...expected.map(String)];
    return measured(server, [findProgram('wrk'), ...options, ...target], cwd, expected.join(' '));
  };
}

/** As `load`, by journeys.js. `jobFor` is given the seconds. */
export function journeys(server, jobFor) {
  const cwd = newFolder();
  return async (seconds) => {
    writeFileSync(join(cwd, 'job'), JSON.stringify({ port: server.port, seconds, ...(await jobFor(seconds)) }));
    return measured(
      server,
      [process.execPath, fileURLToPath(new URL('journeys.js', import.meta.url)), 'job'],
      cwd,
      'right',
    );
  };
}
