import { randomInt } from 'node:crypto';
import type { Change } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import type { Refused } from '../../core/principal.ts';
import { randomId, sameSecret, sha256 } from '../../core/secrets.ts';
import type { Db } from '../../db/query.ts';
import type { UserRow } from '../../db/tables.ts';
import { changeFactors, type FactorRefusal, type Owner } from './changes.ts';
import { hasSecondFactor } from './second-factor.ts';

const CODES = 10;
/** Crockford's base 32, which leaves out the letters that look like digits. */
const ALPHABET = '0123456789abcdefghjkmnpqrstvwxyz';

/** 120 bits, so that a plain hash is enough. */
function newCode(): string {
  const group = (): string => Array.from({ length: 6 }, () => ALPHABET[randomInt(ALPHABET.length)]).join('');
  return Array.from({ length: 4 }, group).join('-');
}

/** Forgives what happens to a code that was written on paper. */
function hashOf(code: string): string {
  return sha256(code.toLowerCase().replace(/[\s-]/g, '').replace(/o/g, '0').replace(/[il]/g, '1'));
}

export async function recoveryCodesLeft(db: Db, userId: string): Promise<number> {
  return (await db('recovery_codes').where({ user_id: userId }).pluck('id')).length;
}

/** Replaces any earlier ones. Only their hashes are kept. */
export async function issueRecoveryCodes(change: Change, user: UserRow): Promise<string[]> {
  const codes = Array.from({ length: CODES }, newCode);
  await change.tx('recovery_codes').where({ user_id: user.id }).delete();
  await change
    .tx('recovery_codes')
    .insert(codes.map((code) => ({ id: randomId(), user_id: user.id, secret_hash: hashOf(code) })));
  await change.audit('recovery_codes.renewed', user.email);
  return codes;
}

export function renewRecoveryCodes(
  core: Core,
  owner: Owner,
): Promise<{ ok: true; recoveryCodes: string[] } | Refused<FactorRefusal>> {
  return changeFactors(core, owner, async (change, user) =>
    (await hasSecondFactor(change.tx, user.id))
      ? { ok: true as const, recoveryCodes: await issueRecoveryCodes(change, user) }
      : { ok: false as const, reason: 'not_found' as const },
  );
}

/** Returns how many are left, or undefined when `code` is none of this person's. */
export async function spendRecoveryCode(change: Change, user: UserRow, code: string): Promise<number | undefined> {
  const hash = hashOf(code);
  const rows = await change.tx('recovery_codes').where({ user_id: user.id });
  const [match] = rows.filter((row) => sameSecret(hash, row.secret_hash));
  if (!match) return undefined;
  const left = rows.length - 1;
  await change.tx('recovery_codes').where({ id: match.id }).delete();
  await change.audit('recovery_code.used', user.email, { left });
  return left;
}
