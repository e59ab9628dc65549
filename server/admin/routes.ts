import { guarded } from '../http/guards.ts';
import type { Routes, Services } from '../http/services.ts';
import type { Access } from '../sign-in/cloudflare/access.ts';
import { auditRoutes } from './audit.ts';
import { peopleRoutes } from './people.ts';
import { personRoutes } from './person.ts';
import { personActionRoutes } from './person-actions.ts';
import { statusRoutes } from './status.ts';
import { adminTokenRoutes } from './tokens.ts';
import { usersApiRoutes } from './users-api.ts';

export function adminRoutes(router: Routes, services: Services, access: Access | undefined): void {
  router.get(
    '/admin',
    guarded(services, 'admin', (ctx) => ctx.redirect('/admin/users')),
  );
  peopleRoutes(router, services);
  personRoutes(router, services);
  personActionRoutes(router, services);
  adminTokenRoutes(router, services);
  auditRoutes(router, services);
  statusRoutes(router, services, access);
  usersApiRoutes(router, services);
}
