import proxyaddr from 'proxy-addr';
import { toDocument } from '../../config/instance/schema.ts';
import type { Allow, AppSettings, Conditions, Rule, Settings } from '../../config/settings.ts';
import type { Db } from '../../db/query.ts';
import { spellingsOf } from '../users/users.ts';
import { foldPath } from './paths.ts';

/** What an app or one of its rules asks for, ready to be tried. */
export interface Demands {
  /** With the twin of each address, where that means the same person. */
  allow?: Allow | 'everyone';
  secondFactor: boolean;
  hasNetwork?(ip: string): boolean;
}

export interface RuleDemands extends Demands {
  rule: Rule;
  prefix: string;
  methods?: ReadonlySet<string>;
}

/** An app in force: its settings, with what would otherwise be worked out for every request. Never changed, only replaced. */
export interface App extends AppSettings {
  source: 'file' | 'panel';
  /** As they were written. */
  settings: AppSettings;
  title: string;
  /** Its row, for one from the panel. */
  id?: string;
  /** Changes with the icon. Absent while there is none. */
  iconVersion?: string;
  hostname: string;
  secure: boolean;
  /** The audience of its cookies. With the id in it, those of an earlier app at the same address do not count. */
  cookieAudience: string;
  /** The AUD tags that count here. */
  audiences: readonly string[];
  demands: Demands;
  ruleDemands: RuleDemands[];
  /** Whether a decision can depend on the visitor's address, and on the method. */
  readsIp: boolean;
  readsMethod: boolean;
}

export type AppOrigin = Pick<App, 'source' | 'settings' | 'id' | 'iconVersion'>;

async function toDemands(db: Db, allow: Demands['allow'], { second_factor, networks }: Conditions): Promise<Demands> {
  const inRanges = networks && proxyaddr.compile(networks);
  const users: string[] = [];
  // Once is enough: an address and its twin cannot become two accounts later.
  if (typeof allow === 'object') for (const email of allow.users) users.push(...(await spellingsOf(db, email)));
  return {
    allow: typeof allow === 'object' ? { ...allow, users } : allow,
    secondFactor: second_factor === true,
    hasNetwork: inRanges && ((ip) => inRanges(ip, 0)),
  };
}

export async function toApp(db: Db, { cloudflare }: Settings, origin: AppOrigin): Promise<App> {
  const { settings, id } = origin;
  const { hostname, protocol } = new URL(settings.url);
  const ruleDemands: RuleDemands[] = [];
  for (const rule of settings.rules ?? []) {
    const methods = rule.methods && new Set(rule.methods.flatMap((name) => (name === 'GET' ? [name, 'HEAD'] : name)));
    ruleDemands.push({ ...(await toDemands(db, rule.allow, rule)), rule, methods, prefix: foldPath(rule.path) });
  }
  return {
    ...settings,
    ...origin,
    title: settings.title ?? settings.name,
    hostname,
    secure: protocol === 'https:',
    cookieAudience: id ? `${settings.url}#${id}` : settings.url,
    audiences: settings.cloudflare_aud ?? cloudflare?.audiences ?? [],
    demands: await toDemands(db, settings.allow ?? 'everyone', settings),
    ruleDemands,
    readsIp: settings.networks !== undefined || ruleDemands.some(({ hasNetwork }) => hasNetwork),
    readsMethod: ruleDemands.some(({ methods }) => methods),
  };
}

export function asksForSecondFactor({ demands, ruleDemands }: App): boolean {
  return [demands, ...ruleDemands].some(({ secondFactor }) => secondFactor);
}

/** As the API and `apps list --json` give it. */
export function toListed({ settings, source }: App): object {
  return { ...toDocument(settings), source };
}
