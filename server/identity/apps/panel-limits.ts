import { lookup as systemLookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import ipaddr from 'ipaddr.js';
import type { AppProblem } from '../../config/instance/apps.ts';
import { isPemText, socketPathOf } from '../../config/instance/upstream.ts';
import type { AppSettings } from '../../config/settings.ts';

// The panel is reachable from the internet and the file is not, so an app from the panel may do less.

const LOOKUP_MS = 3000;
/** Where clouds hand out a machine's credentials, beside the link-local ranges. */
const METADATA_ADDRESSES = ['fd00:ec2::254', 'fd20:ce::254', '100.100.100.200'];
const LINK_LOCAL =
  "leads to a link-local address, where clouds keep a machine's credentials. Only instance.yaml may name one.";

export type Lookup = (hostname: string) => Promise<{ address: string }[]>;

export function isLinkLocal(ip: string): boolean {
  if (!isIP(ip)) return false;
  const parsed = ipaddr.process(ip.replace(/%.*/, ''));
  if (parsed.range() === 'linkLocal' || METADATA_ADDRESSES.includes(parsed.toString())) return true;
  // NAT64 and its kin carry an IPv4 address at their end.
  const isTranslated =
    ['rfc6052', 'rfc6145'].includes(parsed.range()) || /^::[\da-f]+:[\da-f]+$/.test(parsed.toString());
  return isTranslated && isLinkLocal(parsed.toByteArray().slice(-4).join('.'));
}

/** The hosts that Gatehouse itself would connect to for this app. */
function hostsCalled({ upstream, oidc }: AppSettings): [key: AppProblem['key'], host: string][] {
  const urls: [AppProblem['key'], string | undefined][] = [
    ['upstream', upstream],
    ['oidc', oidc?.backchannel_logout_uri],
  ];
  return urls.flatMap(([key, url]) => (url ? [[key, new URL(url).hostname.replace(/^\[|\]$/g, '')] as const] : []));
}

/** What can be told from the text alone. */
export function panelProblem(app: AppSettings): AppProblem | undefined {
  if (app.icon !== undefined)
    return { key: 'icon', problem: "names a file, which only instance.yaml may. Upload it on the app's page." };
  if (socketPathOf(app.upstream ?? ''))
    return { key: 'upstream', problem: 'names a Unix socket, which only instance.yaml may.' };
  if (app.upstream_certificate !== undefined && !isPemText(app.upstream_certificate))
    return { key: 'upstream_certificate', problem: 'names a file, which only instance.yaml may. Paste the PEM text.' };
  if (app.oidc?.secret_file !== undefined)
    return { key: 'oidc', problem: 'has a secret_file, which only instance.yaml may. Gatehouse makes the secret.' };
  const [key] = hostsCalled(app).find(([, host]) => isLinkLocal(host)) ?? [];
  return key && { key, problem: LINK_LOCAL };
}

/** A name that does not resolve yet is let through: it is checked again at each connection. */
export async function resolvedProblem(
  app: AppSettings,
  lookup: Lookup = (hostname) => systemLookup(hostname, { all: true }),
): Promise<AppProblem | undefined> {
  for (const [key, host] of hostsCalled(app).filter(([, name]) => !isIP(name))) {
    const found = await Promise.race([lookup(host).catch(() => []), sleep(LOOKUP_MS, [], { ref: false })]);
    if (found.some(({ address }) => isLinkLocal(address))) return { key, problem: LINK_LOCAL };
  }
  return undefined;
}
