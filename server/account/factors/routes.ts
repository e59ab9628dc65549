import type { Principal } from '../../core/principal.ts';
import type { Routes, Services } from '../../http/services.ts';
import { passkeysOf } from '../../identity/factors/passkeys.ts';
import { recoveryCodesLeft } from '../../identity/factors/recovery-codes.ts';
import { mustHaveSecondFactor, secondFactorsOf } from '../../identity/factors/second-factor.ts';
import { passkeyAccountRoutes } from './passkeys.ts';
import { recoveryCodeRoutes } from './recovery-codes.ts';
import { totpAccountRoutes } from './totp.ts';

/** What `account/factors/section.njk` shows on the account page, as its local `secondFactors`. */
export async function secondFactorSection({ db, settings }: Services, { user }: Principal): Promise<object> {
  return {
    totp: (await secondFactorsOf(db.read, user.id)).totp,
    passkeys: await passkeysOf(db.read, user.id),
    recoveryCodesLeft: await recoveryCodesLeft(db.read, user.id),
    isRequired: mustHaveSecondFactor(settings, user),
  };
}

export function secondFactorAccountRoutes(router: Routes, services: Services): void {
  passkeyAccountRoutes(router, services);
  totpAccountRoutes(router, services);
  recoveryCodeRoutes(router, services);
}
