import { distance } from 'fastest-levenshtein';
import { lowerAscii } from '../emails.ts';
import { type CloudflareSettings, type Environment, SettingsError } from '../settings.ts';
import { audiences, domains, parsed, quote, trustedUrl } from '../values.ts';
import { unwrap, type Variables } from './variables.ts';

const TEAM = /^(?:https?:\/\/)?([a-z\d](?:[a-z\d-]{0,61}[a-z\d])?)((?:\.fed)?\.cloudflareaccess\.com)?\/*$/;

// The allowlist goes first: a name that hints at two settings is most costly to lose as that one.
const NAME_HINTS = {
  CF_ACCESS_DOMAIN_ALLOW: /ALLOW|LIST|EMAIL|(?<!TEAM)DOMAIN/,
  CF_ACCESS_TEAM: /TEAM/,
  CF_ACCESS_AUD: /AUD(?!IT)/,
  CF_ACCESS_CERTS_URL: /CERT|JWKS/,
};
const SERVICE_TOKEN_NAMES = /^CF_ACCESS_CLIENT_(?:ID|SECRET)(?:_FILE)?$/i;
/** What Kubernetes sets for each service in the namespace, such as one named cf-access-certs. */
const SERVICE_LINK_NAMES = /_(?:SERVICE_HOST|SERVICE_PORT(?:_\w+)?|PORT(?:_\d+_(?:TCP|UDP|SCTP)(?:_[A-Z]+)?)?)$/;

const teamIssuer = parsed(
  (value) => {
    const [, team, suffix = '.cloudflareaccess.com'] = TEAM.exec(lowerAscii(value)) ?? [];
    return team && `https://${team}${suffix}`;
  },
  (value) => `cannot be ${quote(value)}. Use the team's name or domain, like acme or acme.cloudflareaccess.com.`,
);

export function readCloudflare(variables: Variables, allowedDomains: string[]): CloudflareSettings | undefined {
  const issuer = variables.read('CF_ACCESS_TEAM', teamIssuer);
  const tags = variables.read('CF_ACCESS_AUD', audiences);
  const ownDomains = variables.read('CF_ACCESS_DOMAIN_ALLOW', domains);
  const certsUrl = variables.read('CF_ACCESS_CERTS_URL', trustedUrl);
  if (issuer && tags) {
    warnOfOddTags('CF_ACCESS_AUD', tags, variables.warn);
    return {
      issuer,
      audiences: tags,
      certsUrl: certsUrl ?? `${issuer}/cdn-cgi/access/certs`,
      allowedDomains: ownDomains ?? allowedDomains,
    };
  }
  if (issuer || tags) {
    const [set, missing] = issuer ? ['CF_ACCESS_TEAM', 'CF_ACCESS_AUD'] : ['CF_ACCESS_AUD', 'CF_ACCESS_TEAM'];
    variables.warn(`${set} is set but ${missing} is not, so Cloudflare Access is off. Set both to turn it on.`);
  } else if (ownDomains || certsUrl) {
    const set = ownDomains ? 'CF_ACCESS_DOMAIN_ALLOW' : 'CF_ACCESS_CERTS_URL';
    variables.warn(`${set} has no effect until CF_ACCESS_TEAM and CF_ACCESS_AUD are set.`);
  }
  return undefined;
}

export function warnOfOddTags(setting: string, tags: string[], warn: Variables['warn']): void {
  for (const tag of tags.filter((tag) => !/^[\da-f]{64}$/.test(tag))) {
    warn(`${setting} has ${quote(tag)}, but an AUD tag is 64 lower-case hex digits. Check that it was copied whole.`);
  }
}

/** A misspelt allowlist would be no allowlist, so a name that is nearly one of ours stops the start. */
export function refuseNearMisses(env: Environment, warn: Variables['warn']): void {
  for (const [name, value] of Object.entries(env)) {
    if (!unwrap(value) || Object.hasOwn(NAME_HINTS, name) || isAnotherTools(name)) continue;
    const meant = cloudflareSettingLike(name);
    if (meant) throw new SettingsError(`${name} is not a setting. Rename it to ${meant}, or unset it.`);
    if (name.startsWith('CF_ACCESS_')) warn(`${name} is not a Gatehouse setting, and is ignored.`);
    if (name === 'ALLOWED_DOMAINS') {
      warn(`${name} is ignored. Set CF_ACCESS_DOMAIN_ALLOW, or allowed_domains in instance.yaml.`);
    }
  }
}

function isAnotherTools(name: string): boolean {
  return SERVICE_TOKEN_NAMES.test(name) || SERVICE_LINK_NAMES.test(name);
}

export function cloudflareSettingLike(name: string): string | undefined {
  const typed = letters(name).replace(/^(?:GATEHOUSE)?(?:CLOUDFLARE|CF)/, 'CF');
  const known = Object.entries(NAME_HINTS);
  const misspelt = known.find(([setting]) => resembles(typed, letters(setting)));
  const reworded = known.find(([, hint]) => /^CFAC+ES+/.test(typed) && hint.test(typed));
  const shortened = known.find(([setting]) => typed === letters(setting).replace('ACCESS', ''));
  return (misspelt ?? reworded ?? shortened)?.[0];
}

// Two edits cover swapped letters, but would also turn another tool's CF_ACCESS_ID into CF_ACCESS_AUD.
function resembles(typed: string, known: string): boolean {
  return distance(typed, known) <= (typed.length < 11 ? 1 : 2);
}

function letters(name: string): string {
  return name.toUpperCase().replace(/[^A-Z]/g, '');
}
