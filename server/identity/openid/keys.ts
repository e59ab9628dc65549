import type { JWK } from 'jose';
import { calculateJwkThumbprint } from 'jose/jwk/thumbprint';
import { exportJWK } from 'jose/key/export';
import { generateKeyPair } from 'jose/key/generate/keypair';
import { commit } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import type { Actor } from '../../core/principal.ts';
import { HOUR, MINUTE } from '../../core/time.ts';
import type { Db } from '../../db/query.ts';
import type { OpenIdKeyRow } from '../../db/tables.ts';

export const TOKEN_MS = HOUR;
/** Apps allow for clocks that differ. */
const OVERLAP_MS = TOKEN_MS + 10 * MINUTE;

export type PrivateKey = JWK & { kid: string };
/** The first one signs, and all are published. */
export type KeySet = [PrivateKey, ...PrivateKey[]];

/** Slow, so never call it while holding the write lock. */
async function newKeyRow({ secrets, clock }: Core): Promise<OpenIdKeyRow> {
  const jwk = await exportJWK((await generateKeyPair('RS256', { extractable: true })).privateKey);
  const sealed_key = await secrets.encrypt(JSON.stringify(jwk));
  return { id: await calculateJwkThumbprint(jwk), sealed_key, created_at: clock(), expires_at: null };
}

function published(db: Db, now: number): Promise<OpenIdKeyRow[]> {
  const live = db('openid_keys').where((end) => end.whereNull('expires_at').orWhere('expires_at', '>', now));
  return live.orderBy(['created_at', 'id']);
}

async function open({ secrets }: Core, rows: OpenIdKeyRow[]): Promise<KeySet | undefined> {
  const [signing, retired]: [PrivateKey[], PrivateKey[]] = [[], []];
  for (const { id, sealed_key, expires_at } of rows) {
    const text = await secrets.decrypt(sealed_key);
    if (text)
      (expires_at === null ? signing : retired).push({ ...JSON.parse(text), kid: id, alg: 'RS256', use: 'sig' });
  }
  const [first, ...rest] = signing;
  return first && [first, ...rest, ...retired];
}

/** Asks the database each time, so that a rotation holds on every replica at once. The same keys are the same object. */
export function createKeyReader(core: Core): () => Promise<KeySet> {
  let known: { version: string; keys: KeySet } | undefined;
  let adding: Promise<void> | undefined;

  async function addFirst(): Promise<void> {
    const row = await newKeyRow(core);
    await core.db.write(async (tx) => {
      const rows = await published(tx, core.clock());
      if (await open(core, rows)) return;
      if (rows.length > 0)
        core.log.warn('ENCRYPTION_KEY does not open the stored OpenID key, so a new one is generated');
      await tx('openid_keys').insert(row);
    });
  }

  return async function read(): Promise<KeySet> {
    const rows = await published(core.db.read, core.clock());
    const version = rows.map(({ id, expires_at }) => `${id} ${expires_at}`).join();
    if (known?.version === version) return known.keys;
    const keys = await open(core, rows);
    if (keys) {
      if (known?.version !== version) known = { version, keys };
      return known.keys;
    }
    adding ??= addFirst().finally(() => {
      adding = undefined;
    });
    await adding;
    return read();
  };
}

/** Returns the new key's id, and until when the earlier ones stay published. */
export async function rotateKeys(core: Core, actor: Actor): Promise<{ kid: string; retired: number; until: number }> {
  const row = await newKeyRow(core);
  return commit(core, actor, async ({ tx, now, audit }) => {
    const until = now + OVERLAP_MS;
    const retired = await tx('openid_keys').whereNull('expires_at').update({ expires_at: until });
    await tx('openid_keys').insert(row);
    await audit('keys.rotated', null, { key: row.id });
    return { kid: row.id, retired, until };
  });
}
