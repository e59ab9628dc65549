import type { z } from 'zod';
import { lowerAscii } from '../emails.ts';
import { warnOfOddTags } from '../env/cloudflare.ts';
import type { AppSettings, Settings } from '../settings.ts';
import { isLoopback } from '../values.ts';
import type { appSchema } from './schema.ts';

const COOKIES = 'Give each a host name of its own: another port is not enough, since cookies ignore ports.';

/** Applies the rules that span several apps, or an app and the server. */
export function toApps(
  entries: z.output<typeof appSchema>[],
  serverUrl: string,
  refuse: (path: PropertyKey[], problem: string) => Error,
): AppSettings[] {
  const names = new Set<string>();
  const hostOwners = new Map([[new URL(serverUrl).hostname, 'Gatehouse itself (SERVER_URL)']]);
  return entries.map(({ name, url, upstream, allow, public: paths, cloudflare_aud: tags }, index) => {
    if (names.has(lowerAscii(name))) {
      throw refuse(['apps', index, 'name'], `is ${name}, like an earlier app's. Give each app its own name.`);
    }
    names.add(lowerAscii(name));

    const { hostname } = new URL(url);
    const owner = hostOwners.get(hostname);
    if (owner) throw refuse(['apps', index, 'url'], `shares the host name ${hostname} with ${owner}. ${COOKIES}`);
    hostOwners.set(hostname, `the app ${name}`);

    if (upstream === url) {
      throw refuse(['apps', index, 'upstream'], 'is the same as url, a loop. Use the address the app listens on.');
    }
    return {
      name,
      url,
      ...(upstream && { upstream }),
      ...(allow && { allow }),
      public: [...new Set(paths)],
      ...(tags && { cloudflareAudiences: tags }),
    };
  });
}

function isGatehouseItself({ host, port, serverUrl }: Settings, upstream: string): boolean {
  const url = new URL(upstream);
  const name = url.hostname.replace(/^\[(.*)\]$/, '$1');
  const [own, other] = [host, name].map((each) => (each === 'localhost' ? '127.0.0.1' : each));
  const sameHost = own === other || (['0.0.0.0', '::'].includes(host) && isLoopback(name));
  return upstream === serverUrl || (sameHost && url.protocol === 'http:' && Number(url.port || 80) === port);
}

export function warnOfApps(settings: Settings, warn: (message: string) => void): void {
  const { apps, cloudflare } = settings;
  for (const app of apps) {
    // Not an error: the library listens on no port, and a command may be run without the server's PORT.
    if (app.upstream && isGatehouseItself(settings, app.upstream))
      warn(`The upstream of the app ${app.name} is Gatehouse itself, a loop. Use the address the app listens on.`);
    if (app.public.includes('/')) warn(`The app ${app.name} has / under public, so none of it needs a sign-in.`);
    if (!app.cloudflareAudiences) continue;
    const setting = `cloudflare_aud of the app ${app.name}`;
    if (cloudflare) warnOfOddTags(setting, app.cloudflareAudiences, warn);
    else warn(`${setting} has no effect until CF_ACCESS_TEAM and CF_ACCESS_AUD are set.`);
  }
}
