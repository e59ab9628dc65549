import { type Settings, SettingsError } from '../config/settings.ts';
import { type Check, findings } from '../operations/doctor/check.ts';
import { runChecks } from '../operations/doctor/doctor.ts';
import { print, remark, UsageError } from './output.ts';

const MAX_INPUT_BYTES = 1 << 20;

/** Takes the token as people copy it: bare, quoted, wrapped over lines, or with its header's or cookie's name. */
async function readAssertion(): Promise<string> {
  if (process.stdin.isTTY) remark('Paste the assertion, then press Enter and Ctrl-D.');
  let input = Buffer.alloc(0);
  for await (const chunk of process.stdin) {
    input = Buffer.concat([input, chunk]);
    if (input.length > MAX_INPUT_BYTES) break;
  }
  // Windows PowerShell saves UTF-16.
  const text = input.toString(input[0] === 0xff ? 'utf16le' : 'utf8').replace(/[\s"']/g, '');
  if (text === '') throw new UsageError('Standard input held no assertion.');
  return /(?:cf-access-jwt-assertion:|cf-access-token:|CF_Authorization[=:])([^;]*)/i.exec(text)?.[1] ?? text;
}

function report(checks: Check[], json: boolean | undefined): void {
  if (json) {
    const ok = checks.every(({ status }) => status !== 'failed');
    print(JSON.stringify({ ok, checks }, (_, value) => value ?? null, 2));
    return;
  }
  const width = Math.max(...checks.map(({ name }) => name.length));
  const line = (status: string, name: string, text: string): void =>
    print(`${status.padEnd(7)}  ${name.padEnd(width)}  ${text}`);
  for (const { name, status, detail, fix } of checks) {
    line(status, name, detail);
    if (fix) line('', '', `Fix: ${fix}`);
  }
}

export async function doctorCommand(
  loadSettings: () => Settings,
  { assertion, json }: { assertion?: string; json?: boolean },
): Promise<void> {
  if (assertion !== undefined && assertion !== '-')
    throw new UsageError('Write "--assertion -" and give the token on standard input, where no process list shows it.');
  let settings: Settings;
  try {
    settings = loadSettings();
  } catch (error) {
    if (!(error instanceof SettingsError)) throw error;
    report([findings('settings').failed(error.message)], json);
    process.exitCode = 2;
    return;
  }
  const checks = await runChecks(settings, assertion && (await readAssertion()));
  report(checks, json);
  if (checks.some(({ status }) => status === 'failed')) process.exitCode = 1;
}
