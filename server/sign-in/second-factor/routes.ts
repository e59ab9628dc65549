import type { Routes, Services } from '../../http/services.ts';

export function secondFactorRoutes(_router: Routes, _services: Services): void {}
