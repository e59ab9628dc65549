import { isDeepStrictEqual } from 'node:util';
import type { Role, Settings } from '../../config/settings.ts';
import { type Change, commit } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import type { Actor, Refused } from '../../core/principal.ts';
import { sha256 } from '../../core/secrets.ts';
import type { User } from '../../core/user.ts';
import type { UserRow } from '../../db/tables.ts';
import { hasSecondFactor, mustHaveSecondFactor } from '../factors/second-factor.ts';
import { endSessions } from '../sessions/sessions.ts';
import { closeSetupIfDue } from './setup-state.ts';
import { findUser, insertUser, type NewUser, toUser } from './users.ts';

/** Already validated. */
export interface UserPatch {
  name?: string;
  role?: Role;
  groups?: string[];
  active?: boolean;
}

export type ChangeRefusal =
  'not_found' | 'changed_meanwhile' | 'email_taken' | 'last_admin' | 'own_account' | 'token_not_allowed';
export type UserOutcome = { ok: true; user: User } | Refused<ChangeRefusal>;

export const CHANGE_REFUSALS: Record<ChangeRefusal, string> = {
  not_found: 'There is no such person.',
  changed_meanwhile: 'Nothing was saved: these details changed after you opened the page. They are now up to date.',
  email_taken: 'Someone with that address already has an account.',
  last_admin: 'This is the last active admin. Make someone else an admin first.',
  own_account: 'You cannot deactivate or delete your own account. Ask another admin.',
  token_not_allowed: 'A personal token cannot set a password or make anyone an admin. Sign in to do that.',
};

async function isLastAdmin({ tx }: Change, row: UserRow): Promise<boolean> {
  if (row.role !== 'admin' || row.deactivated_at !== null) return false;
  return !(await tx('users').where({ role: 'admin', deactivated_at: null }).whereNot({ id: row.id }).first('id'));
}

/** Adds someone on an admin's word, which lets them ask for mailed links unless `invited` is false. */
export function addUser(core: Core, actor: Actor, fields: NewUser): Promise<UserOutcome> {
  return commit(core, actor, async (change): Promise<UserOutcome> => {
    if (actor.tokenId && (fields.role === 'admin' || fields.passwordHash))
      return { ok: false, reason: 'token_not_allowed' };
    if (await findUser(change.tx, { email: fields.email })) return { ok: false, reason: 'email_taken' };
    return { ok: true, user: toUser(await insertUser(change, { invited: true, ...fields })) };
  });
}

export async function applyPatch(
  settings: Settings,
  change: Change,
  row: UserRow,
  patch: UserPatch,
): Promise<UserOutcome> {
  const { tx, actor, now } = change;
  const before = toUser(row);
  const after: User = {
    ...before,
    name: patch.name ?? before.name,
    role: patch.role ?? before.role,
    groups: [...new Set(patch.groups ?? before.groups)],
    active: patch.active ?? before.active,
  };
  const fields = (['name', 'role', 'groups', 'active'] as const).filter(
    (key) => !isDeepStrictEqual(before[key], after[key]),
  );
  if (fields.length === 0) return { ok: true, user: before };

  // Reactivating an admin makes an admin just as promoting does.
  const gainsAdmin = after.role === 'admin' && (before.role !== 'admin' || (after.active && !before.active));
  if (gainsAdmin && actor.tokenId) return { ok: false, reason: 'token_not_allowed' };
  if ((after.role !== 'admin' || !after.active) && (await isLastAdmin(change, row)))
    return { ok: false, reason: 'last_admin' };
  if (!after.active && actor.userId === row.id) return { ok: false, reason: 'own_account' };

  await tx('users')
    .where({ id: row.id })
    .update({
      name: after.name,
      role: after.role,
      groups: JSON.stringify(after.groups),
      deactivated_at: after.active ? null : (row.deactivated_at ?? now),
    });
  if (before.active && !after.active) {
    for (const table of ['tokens', 'links'] as const) await tx(table).where({ user_id: row.id }).delete();
    await endSessions(change, row, { why: 'deactivated' });
  }
  // With no factor to show, someone whom the rule has just begun to cover signs in again and enrols.
  const newlyCovered = mustHaveSecondFactor(settings, after) && !mustHaveSecondFactor(settings, before);
  if (newlyCovered && !(await hasSecondFactor(tx, row.id)))
    await endSessions(change, row, { why: 'second_factor_required' });
  const pick = (user: User): object => Object.fromEntries(fields.map((key) => [key, user[key]]));
  await change.audit('user.changed', row.email, { before: pick(before), after: pick(after) });
  await change.invalidate(row.id);
  if (gainsAdmin) await closeSetupIfDue(change);
  return { ok: true, user: after };
}

/** A form posts all its fields, so an old tab could otherwise undo another admin's demotion unnoticed. */
export function versionOf({ name, role, groups }: UserRow): string {
  return sha256(JSON.stringify([name, role, groups]));
}

/** With `version`, nothing changes unless the person is still as a form showed them. */
export function updateUser(
  core: Core,
  actor: Actor,
  id: string,
  patch: UserPatch,
  version?: string,
): Promise<UserOutcome> {
  return commit(core, actor, async (change): Promise<UserOutcome> => {
    const row = await findUser(change.tx, { id });
    if (!row) return { ok: false, reason: 'not_found' };
    if (version !== undefined && version !== versionOf(row)) return { ok: false, reason: 'changed_meanwhile' };
    return applyPatch(core.settings, change, row, patch);
  });
}

export function deleteUser(core: Core, actor: Actor, id: string): Promise<UserOutcome> {
  return commit(core, actor, async (change): Promise<UserOutcome> => {
    const row = await findUser(change.tx, { id });
    if (!row) return { ok: false, reason: 'not_found' };
    if (await isLastAdmin(change, row)) return { ok: false, reason: 'last_admin' };
    if (actor.userId === id) return { ok: false, reason: 'own_account' };

    const user = toUser(row);
    await endSessions(change, row, { why: 'deleted' });
    await change.tx('users').where({ id }).delete();
    await change.audit('user.deleted', user.email, {
      before: { name: user.name, role: user.role, groups: user.groups },
    });
    return { ok: true, user };
  });
}
