import { createRequire } from 'node:module';
import { counted, relativeTime } from '../../core/text.ts';
import type { Clock } from '../../core/time.ts';

/** "Firefox on macOS", or a program's own name such as "curl/8.5.0". */
export function browserName(userAgent: string | null): string {
  if (!userAgent) return 'Unknown browser';
  if (!userAgent.startsWith('Mozilla/')) return userAgent.replace(/ .*/, '').slice(0, 40);
  const bowser: typeof import('bowser') = createRequire(import.meta.url)('bowser');
  const { browser, os } = bowser.parse(userAgent);
  const name = browser.name && browser.name !== 'Mozilla' ? browser.name.replace(/^Microsoft /, '') : 'Unknown browser';
  return os.name ? `${name} on ${os.name}` : name;
}

/**
 * The locals that the macros of `parts/sessions.njk` need.
 * The clock is read as the page is drawn, since loading a list may itself record a last use.
 */
export function wording(clock: Clock): object {
  return {
    browserName,
    relative: (time: string | number) => relativeTime(time, clock()),
    iso: (time: string | number) => new Date(time).toISOString(),
    isPast: (time: string) => Date.parse(time) <= clock(),
  };
}

export function endedInWords({ ended, revokedTokens }: { ended: number; revokedTokens: number }, noun: string): string {
  return `Ended ${counted(ended, noun)}${revokedTokens > 0 ? `, and revoked ${counted(revokedTokens, 'token')}` : ''}.`;
}
