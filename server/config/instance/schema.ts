import { z } from 'zod';
import { GROUP_NAME, lowerAscii } from '../emails.ts';
import { ROLES } from '../settings.ts';
import {
  audiences,
  displayName,
  domains,
  email,
  listOf,
  nearest,
  oneOf,
  oneOrMany,
  origin,
  parsed,
  quote,
  text,
  wholeNumber,
} from '../values.ts';

const EMPTY_ALLOW = 'is empty. Name roles, groups or users in it, or remove it to admit every signed-in user.';

const PUBLIC_PATH_PROBLEMS: [RegExp, string][] = [
  [/^(?!\/)/, 'Start it with /'],
  [/\*/, 'Leave out the wildcard: a path already covers everything below it'],
  [/[?#]/, 'Leave out the query or fragment: only the path is compared'],
  [/%/, 'Write the characters themselves, without percent-encoding'],
  [/[,\s]\//, 'Write several paths as a list, like [/a, /b]'],
  [/[;\\\p{C}]/u, 'Leave out semicolons, backslashes and invisible characters, which servers read in different ways'],
  [/\/\/|\/\.\.?(?:\/|$)/, 'Leave out empty and dot segments, which servers read in different ways'],
];

/** A mapping that refuses unknown keys, and suggests a known one that is near. */
function mapping<Shape extends z.ZodRawShape>(shape: Shape, whenEmpty?: string) {
  const known = Object.keys(shape);
  return z.strictObject(shape, {
    error(issue) {
      if (issue.code === 'unrecognized_keys') {
        const [key = ''] = issue.keys;
        const meant = nearest(lowerAscii(key.slice(0, 100)), known);
        const suggestion = meant ? ` Did you mean ${meant}?` : '';
        return `has the unknown key ${quote(key)}.${suggestion} The keys here are ${known.join(', ')}.`;
      }
      return (!issue.input && whenEmpty) || `must be "key: value" lines, with keys from: ${known.join(', ')}.`;
    },
  });
}

const appName = parsed(
  (value) => (/^[A-Za-z\d][\w.-]{0,63}$/.test(value) ? value : undefined),
  (value) => `cannot be ${quote(value)}. Use up to 64 letters, digits, -, _ or ., and start with a letter or digit.`,
);

const group = parsed(
  (value) => (GROUP_NAME.test(value) ? value : undefined),
  (value) => `has ${quote(value)}, which is not a group name. Use 1 to 32 letters, digits, -, _ or .`,
);

const publicPath = text
  .trim()
  .superRefine((path, context) => {
    const fix = PUBLIC_PATH_PROBLEMS.find(([pattern]) => pattern.test(path))?.[1];
    if (fix) context.addIssue({ code: 'custom', message: `cannot have ${quote(path)}. ${fix}.` });
  })
  .transform((path) => path.replace(/(?<=.)\/$/, ''));

export const allowSchema = mapping(
  {
    roles: listOf(oneOf(ROLES)).default([]),
    groups: listOf(group).default([]),
    users: listOf(email).default([]),
  },
  EMPTY_ALLOW,
).refine(({ roles, groups, users }) => [roles, groups, users].some((entries) => entries.length > 0), EMPTY_ALLOW);

export const appSchema = mapping({
  name: appName,
  url: origin,
  upstream: origin.optional(),
  allow: allowSchema.optional(),
  public: oneOrMany(publicPath).nullish(),
  cloudflare_aud: audiences.refine((tags) => tags.length > 0, 'is empty. Name a tag, or remove it.').optional(),
});

export const instanceSchema = mapping({
  name: displayName.default('Gatehouse'),
  // [] and "" say "no list" on purpose. A bare key is more likely a list that got lost, and is refused.
  allowed_domains: z.preprocess((value) => (value === '' ? [] : value), domains).optional(),
  require_second_factor: oneOf(['nobody', 'admins', 'everyone']).default('nobody'),
  audit_retention_days: wholeNumber(1, 36500).default(365),
  apps: z.array(appSchema, 'must be a list, where each app starts with "- name:".').nullish(),
});
