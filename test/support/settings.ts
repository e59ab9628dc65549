import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { ExecutionContext } from 'ava';
import { loadSettings, withDotenv } from '../../server/config/load.ts';
import { type Environment, SettingsError } from '../../server/config/settings.ts';
import { ROOT } from './process.ts';
import { temporaryFolder } from './workspace.ts';

type Files = Record<string, string | Buffer>;

export const AUD = 'ab'.repeat(32);
export const ACCESS = { CF_ACCESS_TEAM: 'acme', CF_ACCESS_AUD: AUD };
export const SEEDED = { seed: 20240607, numRuns: 200 };
export const MANUAL = readFileSync(`${ROOT}docs/settings.md`, 'utf8');

export function folder(t: ExecutionContext, files: Files = {}): string {
  const root = temporaryFolder(t);
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), content);
  }
  return root;
}

export function load(t: ExecutionContext, env: Environment, files?: Files) {
  const cwd = folder(t, files);
  return loadSettings(withDotenv(env, cwd), cwd);
}

/** Every secret in these tests holds "hunter2", which no message may repeat. */
export function refuses(t: ExecutionContext, env: Environment, files: Files, message: RegExp): void {
  const error = t.throws(() => load(t, env, files), { instanceOf: SettingsError, message }, String(message));
  t.notRegex(error.message, /hunter2/);
}

export const yaml = (text: string | Buffer): Files => ({ 'config/instance.yaml': text });
export const app = (lines: string) => yaml(`apps:\n  - name: wiki\n    url: https://wiki.acme.com\n    ${lines}\n`);
