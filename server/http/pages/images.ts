import type { Image, ImageOutcome } from '../../config/images.ts';
import { readImage, toImage } from '../../config/images.ts';
import type { App } from '../../identity/apps/app.ts';
import { IMAGE_POLICY } from '../browser/security-headers.ts';
import { notFound } from '../errors/problem.ts';
import { ICONS_PATH } from '../paths.ts';
import type { Context, Routes, Services } from '../services.ts';

export function sendImage(ctx: Context, { type, content }: Image): void {
  ctx.set('Content-Security-Policy', IMAGE_POLICY);
  ctx.set('Cache-Control', 'private, max-age=300');
  ctx.type = type;
  ctx.body = content;
}

async function iconOf({ db, settings }: Services, { id, icon }: App): Promise<ImageOutcome | undefined> {
  if (!id) return icon === undefined ? undefined : readImage(settings.configDir, icon);
  const row = await db.read('app_icons').where({ id }).first();
  return row && toImage(Buffer.from(row.content, 'base64'));
}

/** Open to anyone, since the login page shows the icon of the app that it leads to. */
export function iconRoutes(router: Routes, services: Services): void {
  router.get(`${ICONS_PATH}:name`, async (ctx) => {
    const app = services.apps.current.byName(ctx.params.name);
    const image = app?.iconVersion ? await iconOf(services, app) : undefined;
    if (!image?.ok) throw notFound();
    sendImage(ctx, image);
  });
}
