import { GATE_METADATA_PATH, RESOURCE_METADATA_PATH } from '../../http/paths.ts';
import type { Services } from '../../http/services.ts';
import type { App } from '../../identity/apps/app.ts';
import { hasMcp, resourceOf } from '../../identity/mcp/resources.ts';

/** What an app's page says of its MCP endpoint. */
export function mcpSection({ settings }: Services, app: App): object | undefined {
  if (!hasMcp(app)) return undefined;
  const own = new URL(settings.serverUrl).hostname;
  // As Access spells them, where `/a/*` does not cover `/a`.
  const trees = [app.mcp, RESOURCE_METADATA_PATH].flatMap((path) => (path === '/' ? [''] : [path, `${path}/*`]));
  const atApp = app.upstream ? trees : [...trees, GATE_METADATA_PATH];
  return {
    resource: resourceOf(app),
    isBehindAccess: settings.cloudflare !== undefined,
    bypass: [...atApp.map((path) => app.hostname + path), `${own}/connect/*`, `${own}/.well-known/*`],
  };
}
