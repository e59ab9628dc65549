/** Milliseconds since 1970. */
export type Clock = () => number;

export const SECOND = 1000;

export const MINUTE = 60 * SECOND;

export const HOUR = 60 * MINUTE;

export const DAY = 24 * HOUR;

/** What is dated this far ahead was made under a wrong clock, and must not last until that date. */
export const CLOCK_ERROR = DAY;

export function isoTime(time: number): string;
export function isoTime(time: number | null): string | null;
export function isoTime(time: number | null): string | null {
  return time === null ? null : new Date(time).toISOString();
}

/** "2030-01-31 17:00 UTC". */
export function utcTime(time: string | number): string {
  return `${new Date(time).toISOString().slice(0, 16).replace('T', ' ')} UTC`;
}
