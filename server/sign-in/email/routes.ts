import type { Routes, Services } from '../../http/services.ts';

export function emailRoutes(_router: Routes, _services: Services): void {}
