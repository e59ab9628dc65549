import type { Routes, Services } from '../../http/services.ts';

export function oidcRoutes(_router: Routes, _services: Services): void {}
