import { counted, relativeTime } from '../../core/text.ts';
import type { Clock } from '../../core/time.ts';

// The order matters: Edge also says "Chrome", Chrome also says "Safari", and Android also says "Linux".
const BROWSERS = {
  Edge: /\bEdg(A|iOS)?\//,
  Opera: /\bOPR\//,
  Firefox: /\b(Firefox|FxiOS)\//,
  Chrome: /(Chrome|CriOS)\//,
  Safari: /\bSafari\//,
};
const SYSTEMS = {
  iOS: /iPhone|iPad/,
  Android: /Android/,
  ChromeOS: /CrOS/,
  Windows: /Windows/,
  macOS: /Macintosh/,
  Linux: /Linux/,
};

/** "Firefox on macOS", or a program's own name such as "curl/8.5.0". */
export function browserName(userAgent: string | null): string {
  if (!userAgent) return 'Unknown browser';
  const [browser, system] = [BROWSERS, SYSTEMS].map(
    (names) => Object.entries(names).find(([, pattern]) => pattern.test(userAgent))?.[0],
  );
  if (!browser) return userAgent.replace(/ .*/, '').slice(0, 40);
  return system ? `${browser} on ${system}` : browser;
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
