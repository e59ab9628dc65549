import type { UserRow } from '../../db/tables.ts';
import { confirmedRoute } from '../../http/pages/confirm.ts';
import { disconnection } from '../../http/pages/disconnect.ts';
import type { Routes, Services } from '../../http/services.ts';
import { connectionsOf } from '../../identity/mcp/connections.ts';
import { personAt, personPath } from './shared.ts';

export async function mcpClientsOf(services: Services, person: UserRow): Promise<object> {
  if (!services.isServer) return {};
  return { mcpClients: await connectionsOf(services, person.id), mcpClientsPath: `${personPath(person)}/mcp-clients` };
}

export function mcpClientRoutes(router: Routes, services: Services): void {
  confirmedRoute(router, services, 'admin', '/admin/users/:id/mcp-clients/:connection/disconnect', async (ctx) => {
    const person = await personAt(services, ctx);
    return disconnection(services, ctx, person, ctx.params.connection, personPath(person));
  });
}
