import type { AppSettings, Settings } from '../config/settings.ts';
import { HOST_ONLY } from '../http/browser/cookies.ts';

export const GATE_PATH = '/_gatehouse/';

/** An app's settings, with what the gate would otherwise work out for every request. */
export interface App extends AppSettings {
  hostname: string;
  secure: boolean;
  cookie: string;
  nonceCookie: string;
  /** The AUD tags that count here. */
  audiences: readonly string[];
}

export interface Apps {
  all: App[];
  origins: ReadonlySet<string>;
  /** By a `Host` header's value. The port plays no part: each app has a host name of its own. */
  byHost(host: string | undefined): App | undefined;
}

function toApp(app: AppSettings, { cloudflare }: Settings): App {
  const { hostname, protocol } = new URL(app.url);
  const secure = protocol === 'https:';
  const prefix = secure ? HOST_ONLY : '';
  const audiences = app.cloudflareAudiences ?? cloudflare?.audiences ?? [];
  return {
    ...app,
    hostname,
    secure,
    cookie: `${prefix}gatehouse_app`,
    nonceCookie: `${prefix}gatehouse_nonce`,
    audiences,
  };
}

export function indexApps(settings: Settings): Apps {
  const all = settings.apps.map((app) => toApp(app, settings));
  const hosts = new Map(all.flatMap((app) => [[app.hostname, app] as const, [new URL(app.url).host, app] as const]));
  // A proxy names Gatehouse the same way in every check.
  let lastStranger: string | undefined;
  return {
    all,
    origins: new Set(all.map(({ url }) => url)),
    byHost(host) {
      if (host === undefined || host === lastStranger) return undefined;
      const app = hosts.get(host) ?? hosts.get(host.toLowerCase().replace(/:\d*$/, ''));
      if (!app) lastStranger = host;
      return app;
    },
  };
}
