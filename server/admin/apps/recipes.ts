import type { Services } from '../../http/services.ts';
import type { App } from '../../identity/apps/app.ts';

/** The local `recipes` of admin/apps/recipes.njk. */
export function recipeSection({ settings }: Services, app: App): object {
  const host = settings.host.includes(':') ? `[${settings.host}]` : settings.host;
  return { cloudflared: `- hostname: ${app.hostname}\n  service: http://${host}:${settings.port}` };
}
