import type { Routes, Services } from '../http/services.ts';
import type { Access } from '../sign-in/cloudflare/access.ts';

export function adminRoutes(_router: Routes, _services: Services, _access: Access | undefined): void {}
