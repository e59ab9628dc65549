import type { CryptoKey, JWK } from 'jose';
import { calculateJwkThumbprint } from 'jose/jwk/thumbprint';
import { exportJWK } from 'jose/key/export';
import { generateKeyPair } from 'jose/key/generate/keypair';
import { importJWK } from 'jose/key/import';
import type { Core } from '../../core/core.ts';
import type { Db } from '../../db/query.ts';

export interface SigningKey {
  privateKey: CryptoKey;
  publicJwk: JWK & { kid: string };
}

async function storedKey(core: Core, db: Db): Promise<JWK | undefined> {
  for (const encrypted of await db('signing_keys').orderBy('created_at').pluck('sealed_key')) {
    const text = await core.secrets.decrypt(encrypted);
    if (text !== undefined) return JSON.parse(text);
  }
  return undefined;
}

async function generateKey(core: Core, tx: Db): Promise<JWK> {
  if (await tx('signing_keys').first('id')) {
    core.log.warn('ENCRYPTION_KEY does not open the stored signing key, so a new one is generated and published');
  }
  const jwk = await exportJWK((await generateKeyPair('ES256', { extractable: true })).privateKey);
  const encrypted = await core.secrets.encrypt(JSON.stringify(jwk));
  await tx('signing_keys').insert({
    id: await calculateJwkThumbprint(jwk),
    sealed_key: encrypted,
    created_at: core.clock(),
  });
  return jwk;
}

async function loadKey(core: Core): Promise<SigningKey> {
  const jwk =
    (await storedKey(core, core.db.read)) ??
    (await core.db.write(async (tx) => (await storedKey(core, tx)) ?? generateKey(core, tx)));
  const { kty, crv, x, y } = jwk;
  return {
    privateKey: (await importJWK(jwk, 'ES256')) as CryptoKey,
    publicJwk: { kty, crv, x, y, kid: await calculateJwkThumbprint(jwk), alg: 'ES256', use: 'sig' },
  };
}

/** The key is generated once, by whichever replica first needs it. */
export function createSigningKey(core: Core): () => Promise<SigningKey> {
  let key: Promise<SigningKey> | undefined;
  return () => {
    key ??= loadKey(core).catch((error: unknown) => {
      key = undefined;
      throw error;
    });
    return key;
  };
}
