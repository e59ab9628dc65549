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

/** Returns a function that loads `server` for some seconds. `expected` is [status, a header's name or "body", text in it]. */
export function load(server, requests, expected, connections = 64) {
  const cwd = newFolder();
  writeFileSync(join(cwd, 'requests'), [requests].flat().join('\0'));
  return async (seconds) => {
    const options = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '30s', '-s', SCRIPT];
    const target = [`http://127.0.0.1:${server.port}`, '--', 'requests', ...expected.map(String)];
    const cpuBefore = cpuSeconds(server);
    const wrk = startOn(LOAD_CORE, [findProgram('wrk'), ...options, ...target], { cwd });
    await wrk.exited;
    const result = JSON.parse(/^\{.*\}$/m.exec(wrk.output)?.[0] ?? '{}');
    if (!result.replies || result.failed > 0)
      throw new Error(`Not every reply was ${expected.join(' ')}:\n${wrk.output}\n${server.output}`);
    return {
      rate: result.replies / result.seconds,
      p99: result.p99,
      busy: (cpuSeconds(server) - cpuBefore) / result.seconds,
    };
  };
}
