import type { Settings } from '../../config/settings.ts';
import type { Services } from '../../http/services.ts';
import type { App } from '../../identity/apps/app.ts';
import { caddyRecipe } from './proxies/caddy.ts';
import { type Layout, PROXY_PORT } from './proxies/layout.ts';
import { nginxRecipe } from './proxies/nginx.ts';
import { traefikRecipe } from './proxies/traefik.ts';

/** Stands in where Gatehouse has not been told where an app listens. */
const EXAMPLE_ADDRESS = '127.0.0.1:3000';

const PROXIES = [
  { name: 'nginx', write: nginxRecipe, where: 'Save it as a file of its own in /etc/nginx/conf.d, and reload nginx.' },
  { name: 'Caddy', write: caddyRecipe, where: 'Add it to your Caddyfile, and reload Caddy.' },
  { name: 'Traefik', write: traefikRecipe, where: "Save it as a file of its own in the file provider's directory." },
];

function ownAddress({ host, port }: Settings): string {
  if (['0.0.0.0', '::'].includes(host)) return `127.0.0.1:${port}`;
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Where another proxy could reach the app by itself. None if that takes what only the built-in proxy is told. */
function directAddress({ upstream, upstream_host }: App): string | undefined {
  if (!upstream) return EXAMPLE_ADDRESS;
  if (!upstream.startsWith('http:') || upstream_host) return undefined;
  const { hostname, port } = new URL(upstream);
  return `${hostname}:${port || 80}`;
}

function cloudflaredRecipe({ hostname, upstream }: App, gatehouse: string): string {
  const rule = `- hostname: ${JSON.stringify(hostname)}`;
  if (!upstream) return `${rule}\n  service: http://127.0.0.1:${PROXY_PORT}\n`;
  return `${rule}\n  path: ^/auth/verify/\n  service: http_status:404\n${rule}\n  service: http://${gatehouse}\n`;
}

/** As Access spells them, where `/a/*` does not cover `/a`. */
function bypassPaths({ hostname, public: paths }: App): string[] {
  return paths.flatMap((path) => (path === '/' ? [''] : [path, `${path}/*`])).map((path) => hostname + encodeURI(path));
}

/** The local `recipes` of admin/apps/recipes.njk. */
export function recipeSection({ settings }: Services, app: App): object {
  const { name, url, hostname, upstream } = app;
  const gatehouse = ownAddress(settings);
  const address = directAddress(app);
  const layout: Layout = { label: name, gatehouse, sites: [], headers: Object.keys(app.headers ?? {}) };
  return {
    hostname,
    exampleAddress: !upstream && EXAMPLE_ADDRESS,
    proxyAddress: `127.0.0.1:${PROXY_PORT}`,
    cloudflared: cloudflaredRecipe(app, gatehouse),
    proxies: PROXIES.map(({ write, ...proxy }) => ({
      ...proxy,
      passing: upstream && write({ ...layout, passedHost: hostname }),
      checking: address && write({ ...layout, sites: [{ name, url, address, hasMcp: app.mcp !== undefined }] }),
    })),
    bypass: bypassPaths(app).join('\n'),
    keySet: `${new URL(settings.serverUrl).hostname}/.well-known/jwks.json`,
    takesPreflights: Boolean(app.cors_origins?.length),
  };
}
