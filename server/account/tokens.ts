import type { Routes, Services } from '../http/services.ts';

export function tokenRoutes(_router: Routes, _services: Services): void {}
