import type { Routes, Services } from '../../http/services.ts';

export function passkeyRoutes(_router: Routes, _services: Services): void {}
