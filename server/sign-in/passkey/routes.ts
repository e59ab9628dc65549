import { askedBrowser, PASSKEY_REFUSALS, postedAnswer } from '../../http/factors/passkey-form.ts';
import { requestedNext } from '../../http/request/next.ts';
import type { Routes, Services } from '../../http/services.ts';
import { askForPasskey, checkPasskey } from '../../identity/factors/passkey-check.ts';
import { passkeyOrigin } from '../../identity/factors/webauthn.ts';
import { backToLogin, finishSignIn } from '../finish.ts';

export function passkeyRoutes(router: Routes, services: Services): void {
  // For the button, which is on other features' pages.
  services.templates.addGlobal('passkeyOrigin', passkeyOrigin(services.settings) ?? '');

  router.post('/login/passkey/options', async (ctx) => {
    ctx.body = await askForPasskey(services, askedBrowser(services, ctx));
  });

  router.post('/login/passkey', async (ctx) => {
    const next = requestedNext(ctx);
    const checked = await checkPasskey(services, askedBrowser(services, ctx), postedAnswer(ctx));
    if (checked.ok) await finishSignIn(services, ctx, { user: checked.user, method: 'passkey' }, next);
    else backToLogin(ctx, PASSKEY_REFUSALS[checked.reason], next);
  });
}
