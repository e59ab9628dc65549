import type { Routes, Services } from '../http/services.ts';
import type { Principal } from '../identity/types.ts';

/** What `account/second-factors.njk` shows on the account page, as its local `secondFactors`. */
export async function secondFactorSection(_services: Services, _principal: Principal): Promise<object> {
  return {};
}

export function secondFactorAccountRoutes(_router: Routes, _services: Services): void {}
