import { createRequire } from 'node:module';
import { type DestinationStream, destination, type Logger, pino } from 'pino';
import type { Settings } from '../config/settings.ts';

export type { DestinationStream, Logger };

function standardError(): DestinationStream {
  // A log on a full disk, or on a terminal that has closed, must not stop sign-ins.
  const output = destination({ dest: 2, sync: true, maxLength: 1 << 20 }).on('error', () => undefined);
  if (!process.stderr.isTTY) return output;
  const { prettyFactory }: typeof import('pino-pretty') = createRequire(import.meta.url)('pino-pretty');
  const pretty = prettyFactory({ singleLine: true });
  return { write: (line) => output.write(pretty(line)) };
}

/** Libraries hang request bodies and tokens on their errors, so only these fields are kept. */
function describeError(error: unknown): object {
  if (!(error instanceof Error)) return { message: String(error) };
  return { type: error.name, code: (error as NodeJS.ErrnoException).code, message: error.message, stack: error.stack };
}

export function createLog(level: Settings['logLevel'], stream: DestinationStream = standardError()): Logger {
  return pino(
    {
      level,
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      serializers: { err: describeError },
    },
    stream,
  );
}

/** Lets each kind of line through a few times a minute, and says how many it held back, so a flood cannot fill the log. */
export function throttledWarnings(
  log: Logger,
  clock: () => number,
): (kind: string, fields: object, message: string) => void {
  const windows = new Map<string, { start: number; count: number }>();
  const perMinute = 5;
  return (kind, fields, message) => {
    const now = clock();
    const window = windows.get(kind);
    if (window && Math.abs(now - window.start) < 60_000) {
      if (++window.count <= perMinute) log.warn(fields, message);
      return;
    }
    windows.set(kind, { start: now, count: 1 });
    const suppressed = window && window.count > perMinute ? window.count - perMinute : undefined;
    log.warn({ ...fields, suppressed }, message);
  };
}
