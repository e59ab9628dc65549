import { type Clock, DAY, HOUR, MINUTE } from '../identity/types.ts';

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

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** "3 hours ago" or "in 90 days". */
export function relativeTime(time: string | number, now: number): string {
  const ahead = new Date(time).getTime() - now;
  const distance = Math.abs(ahead);
  if (distance < MINUTE) return ahead > 0 ? 'in a moment' : 'just now';
  const [size, unit] = distance < HOUR ? [MINUTE, 'minute'] : distance < DAY ? [HOUR, 'hour'] : [DAY, 'day'];
  const amount = counted(Math.round(distance / size), unit);
  return ahead > 0 ? `in ${amount}` : `${amount} ago`;
}

/**
 * The locals that the macros of `account/account-parts.njk` need.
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
