import type { Routes, Services } from '../http/services.ts';

export function accountRoutes(_router: Routes, _services: Services): void {}
