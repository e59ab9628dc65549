import { type Change, commit } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import type { Actor } from '../../core/principal.ts';
import { MINUTE, SECOND } from '../../core/time.ts';
import { insertMany } from '../../db/insert-many.ts';
import type { Db } from '../../db/query.ts';
import type { InvitationRow, UserRow } from '../../db/tables.ts';
import { findUser, isActive, isNewcomer } from '../users/users.ts';
import { insertLink } from './links.ts';

// Invitations that wait to be mailed. They are rows, so that a restart loses none and replicas share one pace.

/** Thirty a minute, which is what Microsoft 365 takes. */
export const INVITATION_GAP = 2 * SECOND;
const GAP_AFTER_FAILURE = MINUTE;
/** If the process that took an invitation dies, the queue goes on after this long. */
const SENDING_TIME = 2 * MINUTE;
const MAX_TRIES = 5;
const FAILURES_LISTED = 100;

export interface InvitationProgress extends Record<InvitationRow['state'], number> {
  total: number;
  /** Also of those that will be tried again. */
  failures: { id: string; email: string; failure: string | null; isFinal: boolean }[];
}

export async function queueInvitations({ tx, actor }: Change, users: UserRow[]): Promise<void> {
  if (users.length === 0) return;
  // The count starts again, unless an earlier import's are still going out.
  if (!(await invitationsAreWaiting(tx))) await tx('invitations').where({ state: 'sent' }).delete();
  const waiting = { state: 'waiting', asked_by: actor.name ?? null, tries: 0, busy_until: 0 } as const;
  await insertMany(
    tx,
    'invitations',
    users.map(({ id }) => ({ id, ...waiting })),
  );
}

export async function invitationsAreWaiting(db: Db): Promise<boolean> {
  return (await db('invitations').where({ state: 'waiting' }).first('id')) !== undefined;
}

/** The next one to mail, if its turn has come. Its link is made only now, so it lasts its full time. */
export function takeInvitation(core: Core): Promise<{ user: UserRow; url: string } | undefined> {
  return commit(core, {}, async (change) => {
    const { tx, now } = change;
    // A later time than that comes from a clock that was wrong.
    const busy = tx('invitations').whereBetween('busy_until', [now + 1, now + SENDING_TIME + MINUTE]);
    if (await busy.first('id')) return undefined;
    const next = await tx('invitations').where({ state: 'waiting' }).orderBy('tries').first();
    if (!next) return undefined;
    const { id } = next;
    const user = await findUser(tx, { id });
    if (!user || !isActive(user, now) || !isNewcomer(user)) {
      await tx('invitations').where({ id }).delete();
      return undefined;
    }
    await tx('invitations')
      .where({ id })
      .update({ tries: next.tries + 1, busy_until: now + SENDING_TIME });
    return { user, url: await insertLink(core, change, user, 'invitation', { asked_by: next.asked_by }) };
  });
}

export function settleInvitation(core: Core, id: string, failure?: { text: string; isFinal: boolean }): Promise<void> {
  return core.db.write(async (tx) => {
    const row = await tx('invitations').where({ id }).first('state', 'tries');
    // An admin may have stopped it while it was being tried.
    if (!row || (failure && row.state === 'failed')) return;
    const state = !failure ? 'sent' : failure.isFinal || row.tries >= MAX_TRIES ? 'failed' : 'waiting';
    const gap = failure && !failure.isFinal ? GAP_AFTER_FAILURE : INVITATION_GAP;
    await tx('invitations')
      .where({ id })
      .update({ state, failure: failure?.text ?? null, busy_until: core.clock() + gap });
  });
}

export async function invitationProgress(db: Db): Promise<InvitationProgress> {
  const count = async (state: InvitationRow['state']): Promise<number> =>
    (await db('invitations').where({ state }).count({ count: '*' }))[0].count;
  const [waiting, sent, failed] = [await count('waiting'), await count('sent'), await count('failed')];
  const rows = await db('invitations').whereNotNull('failure').orderBy('id').limit(FAILURES_LISTED);
  const ids = rows.map(({ id }) => id);
  const users = await db('users').whereIn('id', ids).orderBy('email').select('id', 'email');
  const failures = users.map((user) => {
    const row = rows.find(({ id }) => id === user.id);
    return { ...user, failure: row?.failure ?? null, isFinal: row?.state === 'failed' };
  });
  return { waiting, sent, failed, total: waiting + sent + failed, failures };
}

export function retryInvitations(core: Core, actor: Actor): Promise<number> {
  return commit(core, actor, async (change) => {
    const again = { state: 'waiting', tries: 0, failure: null, asked_by: actor.name ?? null } as const;
    const invitations = await change.tx('invitations').where({ state: 'failed' }).update(again);
    if (invitations > 0) await change.audit('invitations.retried', null, { invitations });
    return invitations;
  });
}

/** Those that wait count as failed from now on, so that they can be tried again. Returns how many they were. */
export function stopInvitations(core: Core, actor: Actor): Promise<number> {
  return commit(core, actor, async (change) => {
    const stopped = { state: 'failed', failure: 'An admin stopped it.' } as const;
    const invitations = await change.tx('invitations').where({ state: 'waiting' }).update(stopped);
    if (invitations > 0) await change.audit('invitations.stopped', null, { invitations });
    return invitations;
  });
}

/** Empties the progress page, but for those that still wait. */
export async function forgetInvitations({ db }: Core): Promise<void> {
  await db.write(async (tx) => tx('invitations').whereNot({ state: 'waiting' }).delete());
}
