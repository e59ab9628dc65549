import { twinOf } from '../../config/emails.ts';
import type { Settings } from '../../config/settings.ts';
import { listed } from '../../core/text.ts';
import type { App } from '../apps/app.ts';
import { domainIsListed } from './users.ts';

function appsNaming(apps: readonly App[], email: string): string[] {
  const spellings = [email, twinOf(email)];
  const names = ({ demands, ruleDemands }: App): boolean =>
    [demands, ...ruleDemands].some(
      ({ allow }) => typeof allow === 'object' && allow.users.some((user) => spellings.includes(user)),
    );
  return apps.filter(names).map(({ name, source }) => (source === 'file' ? `${name} (in instance.yaml)` : name));
}

/** What an admin should know before changing an address, as sentences. No app's `allow` is changed with it. */
export function addressChangeWarnings(settings: Settings, apps: readonly App[], from: string, to: string): string[] {
  const [losing, gaining] = [appsNaming(apps, from), appsNaming(apps, to)];
  const { cloudflare, google, oidc, allowedDomains } = settings;
  const isOutside = (domains: string[] = []): boolean => domains.length > 0 && !domainIsListed(to, domains);
  const provider = (google ?? oidc)?.name;
  const warnings = [
    losing.length > 0 &&
      `These apps name ${from}, and will admit whoever has that address next: ${listed(losing)}. Put the new address in its place there.`,
    gaining.length > 0 && `These apps name ${to} already, which will then mean this person: ${listed(gaining)}.`,
    cloudflare &&
      (isOutside(cloudflare.allowedDomains)
        ? 'The new domain is not allowed for Cloudflare Access, so they cannot sign in that way.'
        : `Cloudflare Access must know them by the new address too. If it names them ${from}, they get a new, empty account.`),
    provider && isOutside(allowedDomains) && `The new domain is not allowed, so they cannot sign in with ${provider}.`,
  ];
  return warnings.filter((warning) => typeof warning === 'string');
}
