import { z } from 'zod';
import { IDENTITY_FIELDS, type IdentityField } from '../settings.ts';
import { listOf, oneOf, origin, quote } from '../values.ts';

const MAX_HEADERS = 20;
const MAX_ORIGINS = 50;
const EXAMPLE = '{ X-Remote-User: username }';

const ALWAYS_SENT = /^remote-(user|email|name|role|groups)$/;
/** These mean something to HTTP, to a proxy or to the gate: in the request, or in the check's reply that carries them. */
const RESERVED = new RegExp(
  `^(?:${[
    '(accept|access-control|cf|cloudflare|content|if|proxy|sec|upgrade|x-accel|x-gatehouse|x-original|x-rewrite)(-.*)?',
    'x-forwarded-(for|host|proto|port|uri|method|prefix|server|ssl|scheme)',
    'x-(http-)?method(-override)?|x-real-ip|true-client-ip|forwarded|via|cdn-loop|http2-settings',
    'host|connection|keep-alive|te|trailer|transfer-encoding|expect|range|origin|referer|user-agent',
    'authorization|www-authenticate|cookie|set-cookie|clear-site-data|(cdn-)?cache-control|location|date|server|status|vary',
  ].join('|')})$`,
);

function nameProblem(name: string, earlier: string[]): string | undefined {
  const lower = name.toLowerCase();
  if (!/^[A-Za-z](-?[A-Za-z\d]){0,63}$/.test(name))
    return 'which is not a header name. Use letters, digits and dashes: proxies drop a name with an underscore';
  if (ALWAYS_SENT.test(lower)) return 'which every app gets already, and whose meaning is fixed. Choose another name';
  if (RESERVED.test(lower)) return 'which HTTP, a proxy or the gate needs for itself. Choose another name';
  return earlier.some((other) => other.toLowerCase() === lower) ? 'twice. Letter case does not count' : undefined;
}

/** Not `z.record`, which would skip a key named `__proto__` in silence. */
const headers = z.unknown().transform((value, context) => {
  const refuse = (message: string, path: string[] = []): never => {
    context.addIssue({ code: 'custom', message, path });
    return z.NEVER;
  };
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    return refuse(`must give each header's name and what it holds, like ${EXAMPLE}.`);
  if (Object.keys(value).length > MAX_HEADERS) return refuse(`can hold at most ${MAX_HEADERS} names.`);
  const fields: Record<string, IdentityField> = {};
  for (const [name, given] of Object.entries(value)) {
    const problem = nameProblem(name, Object.keys(fields));
    if (problem) return refuse(`has ${quote(name)}, ${problem}.`);
    const { data, error } = oneOf(IDENTITY_FIELDS).safeParse(given);
    if (error) return refuse(error.issues[0]?.message ?? error.message, [name]);
    fields[name] = data;
  }
  return fields;
});

const corsOrigins = listOf(origin).refine(
  (all) => all.length <= MAX_ORIGINS,
  `can hold at most ${MAX_ORIGINS} origins.`,
);

/** An app's keys that say how the gate treats its requests. */
export const gateKeys = {
  headers: headers.optional(),
  cors_origins: corsOrigins.optional(),
};
