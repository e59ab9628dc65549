import type { Core } from '../../core/core.ts';
import { hmac, sha256 } from '../../core/secrets.ts';
import type { OAuthTokenRow } from '../../db/tables.ts';

// Codes and tokens are found by their hash, and their payload does not repeat them: the table holds none that works.

export function tokenId(kind: OAuthTokenRow['kind'], value: string): string {
  return sha256(`${kind} ${value}`);
}

/** Expired ones too. */
export function findToken(
  { db }: Core,
  kind: OAuthTokenRow['kind'],
  value: string,
): Promise<OAuthTokenRow | undefined> {
  return db
    .read('oauth_tokens')
    .where({ id: tokenId(kind, value) })
    .first();
}

/** Keyed, since eight letters are few enough to try. */
export function userCodeHash({ secrets }: Core, userCode: string): string {
  return hmac(secrets.derive('device codes'), userCode);
}

export function findByUserCode(core: Core, userCode: string): Promise<OAuthTokenRow | undefined> {
  const match = { user_code_hash: userCodeHash(core, userCode) };
  return core.db.read('oauth_tokens').where(match).where('expires_at', '>', core.clock()).first();
}
