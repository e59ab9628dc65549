import type { CacheKey, Lookup } from '../../core/cache.ts';
import type { Core } from '../../core/core.ts';
import type { Principal } from '../../core/principal.ts';
import { parseCredential } from '../../core/secrets.ts';
import { MINUTE } from '../../core/time.ts';
import { personOf } from '../apps/grants.ts';
import { findUser, isActive } from '../users/users.ts';

export const TOKEN_PREFIX = 'gth_';

async function verify(core: Core, token: string, app: string | null): Promise<Lookup<{ ok: false }>> {
  const now = core.clock();
  const credential = token.startsWith(TOKEN_PREFIX) ? parseCredential(token.slice(TOKEN_PREFIX.length)) : undefined;
  const row = credential && (await core.db.read('tokens').where({ id: credential.id }).first());
  if (!row || !credential.matches(row.secret_hash) || row.app !== app) return { ok: false };
  const expiresAt = row.expires_at ?? Number.POSITIVE_INFINITY;
  const user = await findUser(core.db.read, { id: row.user_id });
  if (expiresAt <= now || !user || !isActive(user, now)) return { ok: false };

  if (Math.abs(now - (row.last_seen_at ?? 0)) >= MINUTE) core.deferred.seen('tokens', row.id);
  return {
    ok: true,
    principal: {
      ...(await personOf(core.db.read, now, user)),
      hasShownSecondFactor: row.second_factor_at !== null,
      method: 'token',
      credentialId: row.id,
      authenticatedAt: 0,
      expiresAt,
    },
  };
}

export function tokenKey(token: string, app: string | null): CacheKey {
  return { scope: app === null ? 'token' : `app-token ${app}`, credential: token };
}

/** Undefined unless the token is live and was made for exactly this app, or for none when `app` is null. */
export async function principalFromToken(
  core: Core,
  token: string,
  app: string | null,
): Promise<Principal | undefined> {
  const result = await core.cache.resolve(tokenKey(token, app), () => verify(core, token, app));
  return result.ok ? result.principal : undefined;
}
