import { isIP } from 'node:net';
import { closest, distance } from 'fastest-levenshtein';
import { z } from 'zod';
import { isDomain, lowerAscii, normalizeEmail, splitList } from './emails.ts';

// Each message continues a sentence that starts with the setting's name.

export const text = z.string({
  error: ({ input }) => (input == null ? 'has no value. Give it one.' : 'must be one value, not a list or a mapping.'),
});

/** Text that `parse` turns into a value, or refuses by returning undefined. */
export function parsed<T>(parse: (value: string) => T | undefined, problem: string | ((value: string) => string)) {
  return text.transform((value, context) => {
    const result = parse(value.trim());
    if (result !== undefined) return result;
    context.addIssue({ code: 'custom', message: typeof problem === 'string' ? problem : problem(value) });
    return z.NEVER;
  });
}

/** A value for a message, with invisible characters spelled out and any password in a URL hidden. */
export function quote(value: string): string {
  const shown = value.slice(0, 1000).replace(/:[^@]*@.*/s, ':…');
  return JSON.stringify(shown.length > 80 ? `${shown.slice(0, 80)}…` : shown).replace(
    /\p{C}/gu,
    (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`,
  );
}

/** One string, which may hold several entries, or a YAML list with one entry in each item. */
export function listOf<T>(entry: z.ZodType<T, string>) {
  const item = text
    .superRefine((value, context) => {
      if (splitList(value).length < 2) return;
      const message = `has ${quote(value)} as one item. An entry holds no space, comma or semicolon: give each its own item.`;
      context.addIssue({ code: 'custom', message });
    })
    .transform(splitList)
    .refine((found) => found.length > 0, 'holds only separators. Name at least one entry, or remove it.')
    .transform((found, context) =>
      found.flatMap((value) => {
        const result = entry.safeParse(value);
        for (const { message } of result.error?.issues ?? []) context.addIssue({ code: 'custom', message });
        return result.success ? [result.data] : [];
      }),
    );
  const toItems = (value: unknown): unknown =>
    typeof value === 'string' && splitList(value).length > 0 ? splitList(value) : value;
  return z.preprocess(toItems, oneOrMany(item)).transform((lists) => [...new Set(lists.flat())]);
}

export function oneOrMany<T>(entry: z.ZodType<T>) {
  const list = z.array(entry, {
    error: ({ input }) =>
      input === null ? 'has nothing after it. Name at least one entry, or remove it.' : 'must be a list, like [a, b].',
  });
  return z.preprocess((value) => (typeof value === 'string' ? [value] : value), list);
}

export function oneOf<const T extends string>(choices: readonly T[]) {
  return parsed(
    (value) => choices.find((choice) => choice === lowerAscii(value)),
    (value) => `cannot be ${quote(value)}. Use one of: ${choices.join(', ')}.`,
  );
}

export function wholeNumber(min: number, max: number) {
  return parsed(
    (value) => (/^\d+$/.test(value) && Number(value) >= min && Number(value) <= max ? Number(value) : undefined),
    (value) => `cannot be ${quote(value)}. Use a whole number from ${min} to ${max}, in digits only.`,
  );
}

/** JSON has real booleans, where the environment and YAML give text. */
export const flag = z.preprocess(
  (value) => (typeof value === 'boolean' ? String(value) : value),
  oneOf(['true', 'false', 'yes', 'no', 'on', 'off', '1', '0']).transform((value) =>
    ['true', 'yes', 'on', '1'].includes(value),
  ),
);

/** An IP address, or a CIDR range other than /0. */
export function isIpRange(range: string): boolean {
  const [, ip = '', prefix] = /^([\da-f.:]+)(?:\/([1-9]\d{0,2}))?$/.exec(range) ?? [];
  const family = isIP(ip);
  return family !== 0 && Number(prefix ?? 1) <= (family === 4 ? 32 : 128);
}

export const displayName = parsed(
  (value) => (/^\P{Cc}{1,200}$/u.test(value) ? value : undefined),
  'must be one line of 1 to 200 characters.',
);

export const email = parsed(
  normalizeEmail,
  (value) => `has ${quote(value)}, which is not an email address. Write it like ada@example.com.`,
);

export const domains = listOf(
  parsed(
    (value) => {
      const domain = lowerAscii(value.replace(/^@/, ''));
      // A lone word such as "all" or "none" is an instruction that would not be followed.
      return isDomain(domain) && (domain.includes('.') || domain === 'localhost') ? domain : undefined;
    },
    (value) =>
      `has ${quote(value)}, which is not a domain. List whole domains like example.com, with no wildcard or address.`,
  ),
);

export const audiences = listOf(
  parsed(
    (value) => (/["'“”‘’[\]\p{C}]/u.test(value) ? undefined : value),
    (value) => `has ${quote(value)}, which is not an AUD tag. List the bare tags, with no quotes or brackets.`,
  ),
);

/** A host name or an IP address, without the brackets that a URL puts around IPv6. */
export const host = parsed((value) => {
  const name = lowerAscii(value.replace(/^\[(.*)\]$/, '$1'));
  return isIP(name) || isDomain(name) ? name : undefined;
}, 'must be a host name or an IP address, with no scheme or port.');

export function isLoopback(name: string): boolean {
  return ['localhost', '::1', '[::1]'].includes(name) || (isIP(name) === 4 && name.startsWith('127.'));
}

/** `new URL` repairs a lot without a word, so the text must already look like what it becomes. */
export function httpUrl(value: string): URL | undefined {
  if (!/^https?:\/\/[^/\s\\][^\s\\]*$/i.test(value)) return undefined;
  const url = URL.parse(value);
  return url && (url.hostname.startsWith('[') || isDomain(url.hostname)) ? url : undefined;
}

export const origin = parsed((value) => {
  const url = httpUrl(value);
  return url && url.href === `${url.origin}/` ? url.origin : undefined;
}, 'must be an origin like https://tools.example.com: http or https, a host, perhaps a port, and no path or password.');

/** Whoever can change the answers from such a URL can sign in as anyone. Kept as typed: an issuer is compared exactly. */
export const trustedUrl = parsed((value) => {
  const url = httpUrl(value);
  const secure = url && (url.protocol === 'https:' || isLoopback(url.hostname));
  return secure && !url.username && !url.password && !url.hash ? value : undefined;
}, 'must be an https URL, or an http URL on loopback (localhost, 127.0.0.1, [::1]), with no password or fragment.');

const sorted = (text: string): string => [...text].sort().join('');

/** The known name that was most likely meant, if any is near: a slip of the fingers, or some whole words of it. */
export function nearest(typed: string, known: readonly string[]): string | undefined {
  const slips = Math.max(1, Math.min(3, Math.floor((typed.length + 1) / 4)));
  const near = known.filter((name) => {
    const edits = distance(typed, name);
    // Two swapped letters count as two edits.
    return edits <= slips || (edits === 2 && sorted(typed) === sorted(name)) || `_${name}_`.includes(`_${typed}_`);
  });
  return near.length > 0 ? closest(typed, near) : undefined;
}
