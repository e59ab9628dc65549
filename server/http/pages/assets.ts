import { readdirSync, readFileSync } from 'node:fs';
import { extname, join } from 'node:path';
import { VIEWS_DIR } from '../../config/package.ts';
import type { Settings } from '../../config/settings.ts';
import { sha256 } from '../../core/secrets.ts';
import { IMAGE_POLICY } from '../browser/security-headers.ts';
import { ASSETS_PATH, LOGO_PATH } from '../paths.ts';
import type { Routes, Services } from '../services.ts';

const TYPES: Record<string, string> = {
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

export interface Asset {
  content: Buffer;
  headers: Record<string, string>;
}

function headersFor(type: string, content: Buffer): Asset['headers'] {
  return {
    'Content-Type': type,
    'Cache-Control': 'public, max-age=300',
    ETag: `"${sha256(content.toString('base64'))}"`,
  };
}

/** By URL path. They are read once, so no request ever names a file. */
export function readAssets({ logo }: Settings): Map<string, Asset> {
  const folder = join(VIEWS_DIR, 'assets');
  const assets = new Map<string, Asset>();
  for (const name of readdirSync(folder)) {
    const type = TYPES[extname(name)];
    if (!type) continue;
    const content = readFileSync(join(folder, name));
    assets.set(ASSETS_PATH + name, { content, headers: headersFor(type, content) });
  }
  if (logo) {
    const content = Buffer.from(logo.content);
    const headers = { ...headersFor(logo.type, content), 'Content-Security-Policy': IMAGE_POLICY };
    assets.set(LOGO_PATH, { content, headers });
  }
  return assets;
}

export function assetRoutes(router: Routes, { settings }: Services): void {
  const assets = readAssets(settings);
  router.get([...assets.keys()], (ctx) => {
    const asset = assets.get(ctx.path);
    ctx.body = asset?.content;
    ctx.set(asset?.headers ?? {});
    if (ctx.fresh) ctx.status = 304;
  });
}
