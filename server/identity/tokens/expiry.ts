import type { Core } from '../../core/core.ts';
import { DAY } from '../../core/time.ts';
import type { Db, Query } from '../../db/query.ts';
import type { TokenRow, UserRow } from '../../db/tables.ts';
import { whereActive } from '../users/users.ts';

const NOTICE = 7 * DAY;
/** Well under what the mailer lets wait. The rest are taken by the next round. */
const BATCH = 200;

export interface ExpiryNotice {
  to: UserRow;
  tokens: { token: TokenRow; owner: UserRow }[];
}

/** A token that was never used stops nothing when it expires. */
function due(db: Db, now: number): Query<TokenRow> {
  return db('tokens')
    .whereBetween('expires_at', [now + 1, now + NOTICE])
    .whereNull('expiry_mailed_at')
    .whereNotNull('last_seen_at')
    .whereIn('user_id', whereActive(db('users'), now).select('id'));
}

/** Marks the tokens that expire within a week, and says whom to tell. The write lock gives each token to one replica. */
export async function takeExpiryNotices({ db, clock }: Core): Promise<ExpiryNotice[]> {
  if (!(await due(db.read, clock()).first('id'))) return [];
  return db.write(async (tx) => {
    const now = clock();
    const tokens = await due(tx, now).orderBy(['user_id', 'expires_at']).limit(BATCH);
    const ids = tokens.map(({ id }) => id);
    await tx('tokens').whereIn('id', ids).update({ expiry_mailed_at: now });

    const admins = await whereActive(tx('users').where({ role: 'admin' }), now);
    const owners = await tx('users').whereIn('id', [...new Set(tokens.map((token) => token.user_id))]);
    const notices = new Map<string, ExpiryNotice>();
    for (const owner of owners) {
      const owned = tokens.filter((token) => token.user_id === owner.id).map((token) => ({ token, owner }));
      for (const to of owner.kind === 'service' ? admins : [owner])
        notices.set(to.id, { to, tokens: [...(notices.get(to.id)?.tokens ?? []), ...owned] });
    }
    return [...notices.values()];
  });
}
