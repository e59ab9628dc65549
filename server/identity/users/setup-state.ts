import type { Change } from '../../core/commit.ts';
import { readState } from '../../core/state.ts';
import type { Db } from '../../db/query.ts';

export async function setupIsOpen(db: Db): Promise<boolean> {
  const state = await readState(db);
  return state.setup_closed_at === null;
}

/** Closing is recorded and not worked out each time, so that no later change can reopen setup. */
export async function closeSetupIfDue({ tx, now }: Change): Promise<void> {
  const usableAdmins = tx('users')
    .where({ role: 'admin' })
    .where((admin) => admin.whereNotNull('password_hash').orWhereNotNull('last_sign_in_at'));
  await tx('state').whereNull('setup_closed_at').whereExists(usableAdmins).update({ setup_closed_at: now });
}
