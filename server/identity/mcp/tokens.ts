import type { CacheKey, Lookup } from '../../core/cache.ts';
import type { Principal } from '../../core/principal.ts';
import { MINUTE } from '../../core/time.ts';
import type { CoreWithApps } from '../apps/registry.ts';
import { liveSignIn } from '../openid/live-sign-ins.ts';
import { findToken } from '../openid/tokens.ts';
import { TOKEN_PREFIX } from '../tokens/check.ts';
import { type McpApp, resourceOf } from './resources.ts';

/** Begins as a personal token does, so that every proxy keeps it from the app. */
export const MCP_TOKEN_PREFIX = `${TOKEN_PREFIX}mcp_`;

async function verify(core: CoreWithApps, token: string, app: McpApp): Promise<Lookup<{ ok: false }>> {
  const now = core.clock();
  const stored = await findToken(core, 'AccessToken', token);
  if (!stored || stored.expires_at <= now || JSON.parse(stored.payload).aud !== resourceOf(app)) return { ok: false };
  const signIn = await liveSignIn(core, stored.sign_in_id ?? '');
  if (signIn?.row.app !== app.name) return { ok: false };

  const { row, person } = signIn;
  const { id } = row;
  if (Math.abs(now - row.last_used_at) >= MINUTE) {
    core.deferred.latest(`mcp ${id}`, async (tx) => {
      await tx('app_sign_ins').where({ id }).update({ last_used_at: now });
    });
  }
  const ends = [...person.grants.values(), Date.parse(person.user.expires_at ?? '')].filter((end) => end > now);
  return {
    ok: true,
    principal: {
      user: person.user,
      grants: person.grants,
      staleAt: Math.min(...ends),
      hasShownSecondFactor: row.second_factor_at !== null,
      method: 'token',
      isMcpClient: true,
      credentialId: id,
      authenticatedAt: 0,
      expiresAt: stored.expires_at,
    },
  };
}

export function mcpTokenKey(token: string, app: McpApp): CacheKey {
  return { scope: `mcp ${app.name} ${resourceOf(app)}`, credential: token };
}

/** Undefined unless the token is live, and was approved for this app's MCP endpoint. */
export async function principalFromMcpToken(
  core: CoreWithApps,
  token: string,
  app: McpApp,
): Promise<Principal | undefined> {
  const result = await core.cache.resolve(mcpTokenKey(token, app), () => verify(core, token, app));
  return result.ok ? result.principal : undefined;
}
