import type { Asked, PasskeyRefusal } from '../../identity/factors/passkey-check.ts';
import type { Answer } from '../../identity/factors/webauthn.ts';
import { browserSecret } from '../browser/state.ts';
import { formField } from '../request/input.ts';
import type { Context, Services } from '../services.ts';

// The server's side of views/assets/passkey.js, which posts JSON to `<action>/options` and then a form to `<action>`.

export const PASSKEY_REFUSALS: Record<PasskeyRefusal, string> = {
  expired: 'That passkey request has expired or was used already. Try again.',
  unknown_passkey: 'That passkey is not registered for this sign-in. It may have been removed. Use another way.',
  bad_passkey:
    'That passkey could not be verified. A security key needs a PIN or a fingerprint. Try again, or use another way.',
};

export function askedBrowser(services: Services, ctx: Context, userId?: string): Asked {
  return { browserSecret: browserSecret(ctx), ip: services.clientOf(ctx.req).ip, userId };
}

export function postedAnswer(ctx: Context): Answer {
  return { challenge: formField(ctx, 'challenge'), credential: formField(ctx, 'credential') };
}
