import type { CryptoKey, JWK } from 'jose';
import { calculateJwkThumbprint } from 'jose/jwk/thumbprint';
import { exportJWK } from 'jose/key/export';
import { generateKeyPair } from 'jose/key/generate/keypair';
import { importJWK } from 'jose/key/import';
import type { Knex } from 'knex';
import type { Identity } from '../../core/core.ts';

export interface SigningKey {
  privateKey: CryptoKey;
  publicJwk: JWK & { kid: string };
}

async function storedKey(identity: Identity, db: Knex): Promise<JWK | undefined> {
  for (const sealed of await db('signing_keys').orderBy('created_at').pluck('sealed_key')) {
    const text = await identity.secrets.unseal(sealed);
    if (text !== undefined) return JSON.parse(text);
  }
  return undefined;
}

async function generateKey(identity: Identity, tx: Knex.Transaction): Promise<JWK> {
  if (await tx('signing_keys').first('id')) {
    identity.log.warn('ENCRYPTION_KEY does not open the stored signing key, so a new one is generated and published');
  }
  const jwk = await exportJWK((await generateKeyPair('ES256', { extractable: true })).privateKey);
  const sealed = await identity.secrets.seal(JSON.stringify(jwk));
  await tx('signing_keys').insert({
    id: await calculateJwkThumbprint(jwk),
    sealed_key: sealed,
    created_at: identity.clock(),
  });
  return jwk;
}

async function loadKey(identity: Identity): Promise<SigningKey> {
  const jwk =
    (await storedKey(identity, identity.db.read)) ??
    (await identity.db.write(async (tx) => (await storedKey(identity, tx)) ?? generateKey(identity, tx)));
  const { kty, crv, x, y } = jwk;
  return {
    privateKey: (await importJWK(jwk, 'ES256')) as CryptoKey,
    publicJwk: { kty, crv, x, y, kid: await calculateJwkThumbprint(jwk), alg: 'ES256', use: 'sig' },
  };
}

/** The key is generated once, by whichever replica first needs it. */
export function createSigningKey(identity: Identity): () => Promise<SigningKey> {
  let key: Promise<SigningKey> | undefined;
  return () => {
    key ??= loadKey(identity).catch((error: unknown) => {
      key = undefined;
      throw error;
    });
    return key;
  };
}
