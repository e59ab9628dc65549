import { DAY, HOUR, MINUTE } from './time.ts';

/** One line of well-formed text, without the characters that reorder what follows them. */
export function cleanName(text: string): string {
  return text
    .toWellFormed()
    .replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]+/gu, ' ')
    .trim();
}

export function characterCount(text: string): number {
  return [...text].length;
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
