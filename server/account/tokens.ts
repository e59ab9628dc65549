import type { Routes, Services } from '../http/services.ts';
import { tokenApiRoutes } from './tokens-api.ts';
import { tokenPageRoutes } from './tokens-pages.ts';

export function tokenRoutes(router: Routes, services: Services): void {
  tokenPageRoutes(router, services);
  tokenApiRoutes(router, services);
}
