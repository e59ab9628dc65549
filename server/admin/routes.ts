import { guarded } from '../http/guards/guards.ts';
import type { Routes, Services } from '../http/services.ts';
import type { Access } from '../sign-in/cloudflare/access.ts';
import { auditRoutes } from './audit/routes.ts';
import { personActionRoutes } from './people/actions.ts';
import { addressRoutes } from './people/address.ts';
import { usersApiRoutes } from './people/api.ts';
import { peopleExportRoutes } from './people/export.ts';
import { importRoutes } from './people/import.ts';
import { inviteRoutes } from './people/invite.ts';
import { peopleRoutes } from './people/list.ts';
import { personRoutes } from './people/person.ts';
import { statusRoutes } from './status/routes.ts';
import { adminTokenRoutes } from './tokens.ts';

export function adminRoutes(router: Routes, services: Services, access: Access | undefined): void {
  router.get(
    '/admin',
    guarded(services, 'admin', (ctx) => ctx.redirect('/admin/users')),
  );
  peopleRoutes(router, services);
  inviteRoutes(router, services);
  // Before the routes that would take "import" for a person's id.
  importRoutes(router, services);
  if (services.isServer) peopleExportRoutes(router, services);
  personRoutes(router, services);
  addressRoutes(router, services);
  personActionRoutes(router, services);
  adminTokenRoutes(router, services);
  auditRoutes(router, services);
  statusRoutes(router, services, access);
  usersApiRoutes(router, services);
}
