import { invalidInput } from '../../http/errors/problem.ts';
import { guarded, refuseToken } from '../../http/guards/guards.ts';
import { CONSENT_PATH } from '../../http/paths.ts';
import { formField } from '../../http/request/input.ts';
import type { Routes, Services } from '../../http/services.ts';
import { isMcpClientId } from '../../identity/mcp/clients.ts';
import { hasMcp } from '../../identity/mcp/resources.ts';
import type { Library } from '../library/library.ts';

/** An ordinary form, behind the CSRF check. Its query is the client's request, which is checked all over again. */
export function consentRoute(router: Routes, services: Services, library: () => Promise<Library>): void {
  router.post(
    CONSENT_PATH,
    guarded(services, 'viewer', async (ctx, principal) => {
      refuseToken(principal, 'approve an MCP client');
      const params = new URLSearchParams(ctx.querystring);
      if (!isMcpClientId(params.get('client_id')) || !services.apps.current.all.some(hasMcp))
        throw invalidInput('There is no MCP client to approve. Start again in the program that sent you here.');
      const consent = { isGiven: formField(ctx, 'answer') === 'allow', userId: formField(ctx, 'user') };
      const { authorizeMcpClient } = await import('./consent.ts');
      await authorizeMcpClient({ services, library: await library() }, ctx, params, consent);
    }),
  );
}
