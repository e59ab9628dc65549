import { readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import type { OidcSettings } from '../settings.ts';
import { displayName, flag, httpUrl, oneOrMany, parsed, quote } from '../values.ts';

export const MAX_REDIRECT_URIS = 20;
const MAX_URI_LENGTH = 1000;
/** A browser runs or reads these itself, and hands them to no app. */
const BROWSER_SCHEMES = /^(javascript|vbscript|data|blob|file|filesystem|about|view-source|ftp|wss?|mailto):/i;
/** No % and no space: clients disagree on whether a secret is form-encoded, and without them it makes no difference. */
const SECRET = /^[!-$&-~]{20,512}$/;
/** All that an app may have when the gate is not in front of it. */
const KEYS_WITHOUT_GATE = 'name title description icon url gate oidc allow second_factor networks'.split(' ');

function uriProblem(uri: string): string | undefined {
  if (uri.length > MAX_URI_LENGTH) return `Keep it within ${MAX_URI_LENGTH} characters`;
  if (/[^!-~]|\\/.test(uri)) return 'Leave out spaces and backslashes, and percent-encode what is not ASCII';
  if (uri.includes('*')) return 'Leave out the wildcard: addresses are compared exactly, so list each one';
  if (uri.includes('#')) return 'Leave out the fragment';
  const isWhole = /^(https?:\/\/[^/]|(?!https?:)[a-z][\w+.-]*:\/)/i.test(uri);
  const url = URL.parse(uri);
  if (!isWhole || !url) return 'Write the whole address, like https://wiki.example.com/callback';
  if (BROWSER_SCHEMES.test(uri)) return "Use http, https or an app's own scheme";
  return url.username || url.password ? 'Leave out the user name and password' : undefined;
}

function uriSchema(problemOf: (uri: string) => string | undefined) {
  return parsed(
    (value) => (problemOf(value) ? undefined : value),
    (value) => `cannot have ${quote(value)}. ${problemOf(value.trim())}.`,
  );
}

const webUri = uriSchema((uri) => uriProblem(uri) ?? (/^https?:/i.test(uri) ? undefined : 'Use http or https'));

/** Kept as typed, since that is what the app sends. */
const returnAddresses = oneOrMany(uriSchema(uriProblem))
  .transform((uris) => [...new Set(uris)])
  .refine((uris) => uris.length <= MAX_REDIRECT_URIS, `can hold at most ${MAX_REDIRECT_URIS} addresses.`);

export const oidcKeys = {
  redirect_uris: returnAddresses.optional(),
  post_logout_redirect_uris: returnAddresses.optional(),
  backchannel_logout_uri: webUri.optional(),
  public: flag.optional(),
  device: flag.optional(),
  secret_file: displayName.optional(),
};

/** The `url` of an app without the gate, which is only a link. */
export const link = parsed((value) => {
  const url = value.length <= MAX_URI_LENGTH ? httpUrl(value) : undefined;
  if (!url || url.username || url.password) return undefined;
  return url.href === `${url.origin}/` ? url.origin : url.href;
}, 'must be an origin like https://tools.example.com: http or https, a host, perhaps a port, and no path or password. With "gate: false" it may have a path.');

/** What is wrong with `gate` and `oidc`, given the app's other keys. */
export function oidcProblem(app: {
  gate?: boolean;
  oidc?: OidcSettings;
}): { path: string[]; message: string } | undefined {
  const { gate, oidc } = app;
  if (oidc && !oidc.redirect_uris?.length && !oidc.device)
    return {
      path: ['oidc', 'redirect_uris'],
      message: 'is missing. Name the address that the app has people return to.',
    };
  if (oidc?.public && oidc.secret_file)
    return {
      path: ['oidc', 'secret_file'],
      message: 'has no use, since a public client has no secret. Remove one of the two.',
    };
  if (gate !== false) return undefined;
  if (!oidc) return { path: ['gate'], message: 'is false and there is no oidc, so nothing would protect the app.' };
  const isSet = (value: unknown): boolean => (Array.isArray(value) ? value.length > 0 : (value ?? null) !== null);
  const [idle] = Object.entries(app).find(([key, value]) => isSet(value) && !KEYS_WITHOUT_GATE.includes(key)) ?? [];
  return idle ? { path: [idle], message: 'has no effect with "gate: false". Remove one of the two.' } : undefined;
}

/** `problem` continues a sentence that starts with the key, and never quotes the file. */
export function readSecretFile(configDir: string, name: string): { secret: string } | { problem: string } {
  const path = resolve(configDir, name);
  try {
    const stats = statSync(path);
    const secret = stats.isFile() && stats.size <= 1024 ? readFileSync(path, 'utf8').trim() : '';
    if (SECRET.test(secret)) return { secret };
    return { problem: `names ${path}, which must hold one secret of 20 to 512 characters, with no space or %.` };
  } catch (error) {
    return { problem: `names ${path}, which cannot be read (${(error as NodeJS.ErrnoException).code}).` };
  }
}
