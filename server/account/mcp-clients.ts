import { confirmedRoute } from '../http/pages/confirm.ts';
import { disconnection } from '../http/pages/disconnect.ts';
import type { Routes, Services } from '../http/services.ts';
import { connectionsOf } from '../identity/mcp/connections.ts';

const PATH = '/account/mcp-clients';

export async function ownMcpClients(services: Services, userId: string): Promise<object> {
  return services.isServer ? { mcpClients: await connectionsOf(services, userId), mcpClientsPath: PATH } : {};
}

export function ownMcpClientRoutes(router: Routes, services: Services): void {
  confirmedRoute(router, services, 'viewer', `${PATH}/:connection/disconnect`, (ctx, { user }) =>
    disconnection(services, ctx, user, ctx.params.connection, '/account'),
  );
}
