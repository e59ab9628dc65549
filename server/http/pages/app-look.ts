import type { App } from '../../identity/apps/app.ts';
import { ICONS_PATH } from '../paths.ts';
import type { Services } from '../services.ts';

const COLOURS = 8;

/** What `parts/apps.njk` needs to show an app. */
export interface AppLook {
  name: string;
  title: string;
  description?: string;
  href: string;
  host: string;
  /** Until it has one, its initials stand on a colour that its name decides. */
  icon?: string;
  initials: string;
  colour: number;
}

export function lookOf({ isServer }: Services, app: App): AppLook {
  const { name, title, description, iconVersion } = app;
  const { href, host } = new URL(app.url);
  const firstLetters = title.match(/(?<![\p{L}\p{N}\p{M}])[\p{L}\p{N}]/gu) ?? [name.charAt(0)];
  return {
    name,
    title,
    description,
    href,
    host,
    icon: isServer && iconVersion ? `${ICONS_PATH}${name}?v=${iconVersion}` : undefined,
    initials: firstLetters.slice(0, 2).join('').toUpperCase(),
    colour: [...name].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 1009, 0) % COLOURS,
  };
}

/** The app that a sign-in leads on to, if `next` is the way to one. */
export function appBehind(services: Services, next: string | undefined): AppLook | undefined {
  const [path, query] = next?.split('?') ?? [];
  const parameter = path === '/auth/gate' ? 'app' : path === '/oauth/authorize' ? 'client_id' : undefined;
  const app = parameter && services.apps.current.byName(new URLSearchParams(query).get(parameter) ?? '');
  return app ? lookOf(services, app) : undefined;
}
