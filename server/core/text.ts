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

// Made when first needed: the first one loads several megabytes of locale data.
let plurals: Intl.PluralRules | undefined;
let relativeTimes: Intl.RelativeTimeFormat | undefined;

/** "1 token" or "2,105 tokens". */
export function counted(count: number, one: string, many = `${one}s`): string {
  plurals ??= new Intl.PluralRules('en');
  return `${count.toLocaleString('en')} ${plurals.select(count) === 'one' ? one : many}`;
}

/** "3 hours ago" or "in 90 days". */
export function relativeTime(time: string | number, now: number): string {
  const ahead = new Date(time).getTime() - now;
  const distance = Math.abs(ahead);
  if (distance < MINUTE) return ahead > 0 ? 'in a moment' : 'just now';
  const unit = distance < HOUR ? 'minute' : distance < DAY ? 'hour' : 'day';
  const amount = Math.round(distance / { minute: MINUTE, hour: HOUR, day: DAY }[unit]);
  relativeTimes ??= new Intl.RelativeTimeFormat('en');
  return relativeTimes.format(Math.sign(ahead) * amount, unit);
}

/** "a, b and c". */
export function listed(items: readonly string[], word: 'and' | 'or' = 'and'): string {
  return new Intl.ListFormat('en-GB', { type: word === 'and' ? 'conjunction' : 'disjunction' }).format(items);
}
