import { METHODS } from 'node:http';
import { z } from 'zod';
import { GROUP_NAME, lowerAscii } from '../emails.ts';
import { type AppSettings, ROLES } from '../settings.ts';
import {
  audiences,
  displayName,
  domains,
  email,
  flag,
  isIpRange,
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
import { gateKeys } from './gate.ts';
import { mcpProblem } from './mcp.ts';
import { link, oidcKeys, oidcProblem } from './oidc.ts';
import { idleUpstreamOption, upstreamKeys } from './upstream.ts';

export const MAX_APPS = 1000;
export const MAX_RULES = 50;

const EMPTY_ALLOW = 'is empty. Name roles, groups or users in it, or write "everyone" to admit all who are signed in.';

const PATH_PROBLEMS: [RegExp, string][] = [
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

const path = text
  .trim()
  .superRefine((path, context) => {
    const fix = PATH_PROBLEMS.find(([pattern]) => pattern.test(path))?.[1];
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

/** Not a union, whose message would hide which entry is wrong. */
const allowOrEveryone = z.unknown().transform((value, context) => {
  if (typeof value === 'string' && lowerAscii(value.trim()) === 'everyone') return 'everyone' as const;
  const { data, error } = allowSchema.safeParse(value);
  for (const issue of error?.issues ?? []) context.addIssue({ ...issue });
  return data ?? z.NEVER;
});

/** An empty one is more likely a list that got lost than "anywhere" or "any method". */
function filledListOf<T>(entry: z.ZodType<T, string>, what: string) {
  return listOf(entry).refine((entries) => entries.length > 0, `is empty. Name ${what}, or remove it.`);
}

const network = parsed(
  (value) => (isIpRange(lowerAscii(value)) ? lowerAscii(value) : undefined),
  (value) => `cannot have ${quote(value)}. List IP addresses, or ranges like 192.0.2.0/24 (not /0).`,
);

const method = parsed(
  (value) => METHODS.find((known) => known === value.toUpperCase()),
  (value) => `has ${quote(value)}, which is not an HTTP method. Write it like POST.`,
);

const conditions = {
  second_factor: flag.optional(),
  networks: filledListOf(network, 'a network').optional(),
};

export const ruleSchema = mapping({
  path,
  methods: filledListOf(method, 'a method').optional(),
  allow: allowOrEveryone.optional(),
  ...conditions,
}).refine(
  (rule) => rule.allow || rule.second_factor || rule.networks,
  'has a rule that asks for nothing. Give it allow, second_factor or networks.',
);

const description = parsed(
  (value) => (/^\P{Cc}{1,300}$/u.test(value) ? value : undefined),
  'must be one line of 1 to 300 characters.',
);

export const appKeys = mapping({
  name: appName,
  title: displayName.optional(),
  description: description.optional(),
  icon: displayName.optional(),
  // Held to an origin below, unless the app has no gate.
  url: link,
  gate: flag.optional(),
  ...upstreamKeys,
  ...gateKeys,
  mcp: path.optional(),
  allow: allowOrEveryone.optional(),
  ...conditions,
  public: oneOrMany(path).nullish(),
  rules: z
    .array(ruleSchema, 'must be a list, where each rule starts with "- path:".')
    .max(MAX_RULES, `can hold at most ${MAX_RULES} rules.`)
    .optional(),
  cloudflare_aud: audiences.refine((tags) => tags.length > 0, 'is empty. Name a tag, or remove it.').optional(),
  oidc: mapping(oidcKeys, 'is empty. Give it redirect_uris, or remove it.').optional(),
});

/** One app, whether it comes from the file, the API or the database. */
export const appSchema = appKeys
  .refine(({ url, upstream }) => upstream !== url, {
    path: ['upstream'],
    error: 'is the same as url, a loop. Use the address the app listens on.',
  })
  .superRefine((app, context) => {
    const idle = idleUpstreamOption(app);
    if (idle) context.addIssue({ code: 'custom', ...idle });
    const notOrigin = app.gate === false ? undefined : origin.safeParse(app.url).error?.issues[0];
    const wrong = notOrigin ? { path: ['url'], message: notOrigin.message } : (oidcProblem(app) ?? mcpProblem(app));
    if (wrong) context.addIssue({ code: 'custom', ...wrong });
  })
  .transform(
    ({ allow, public: paths, ...rest }): AppSettings => ({
      ...rest,
      ...(allow && allow !== 'everyone' && { allow }),
      public: [...new Set(paths)],
    }),
  );

/** An app as the API and `apps export` write it, which `appSchema` reads back to the same. */
export function toDocument(app: AppSettings): Record<string, unknown> {
  const whole: Record<string, unknown> = { ...app, allow: app.allow ?? 'everyone' };
  return Object.fromEntries(Object.keys(appKeys.shape).flatMap((key) => (key in whole ? [[key, whole[key]]] : [])));
}

export const instanceSchema = mapping({
  name: displayName.default('Gatehouse'),
  logo: displayName.optional(),
  // [] and "" say "no list" on purpose. A bare key is more likely a list that got lost, and is refused.
  allowed_domains: z.preprocess((value) => (value === '' ? [] : value), domains).optional(),
  require_second_factor: oneOf(['nobody', 'admins', 'everyone']).default('nobody'),
  audit_retention_days: wholeNumber(1, 36500).default(365),
  session_hours: wholeNumber(1, 720).default(24),
  idle_minutes: wholeNumber(1, 720 * 60).optional(),
  newcomers: oneOf(['member', 'guest']).default('member'),
  apps: z
    .array(appSchema, 'must be a list, where each app starts with "- name:".')
    .max(MAX_APPS, `can hold at most ${MAX_APPS} apps.`)
    .nullish(),
});
