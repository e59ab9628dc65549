import { z } from 'zod';
import { GROUP_NAME, isMailedAsWritten } from '../../config/emails.ts';
import { pagingFields } from '../../core/paging.ts';
import type { Actor, Refused } from '../../core/principal.ts';
import type { UserRow } from '../../db/tables.ts';
import { Problem } from '../../http/errors/problem.ts';
import type { Context, Services } from '../../http/services.ts';
import { issuePasswordLink } from '../../identity/links/links.ts';
import { CHANGE_REFUSALS, type ChangeRefusal } from '../../identity/users/changes.ts';
import { roleField } from '../../identity/users/fields.ts';
import { USER_STATUSES, userPosition } from '../../identity/users/search.ts';
import { findUser } from '../../identity/users/users.ts';
import { linkMail } from '../../mail/messages.ts';
import { searchField } from '../lists.ts';

// What the pages and the API about people share.

export const usersQuery = z.object({
  q: searchField,
  role: roleField.optional(),
  group: z.string().regex(GROUP_NAME, 'That is not the name of a group.').optional(),
  status: z.enum(USER_STATUSES, `It must be one of ${USER_STATUSES.join(', ')}.`).optional(),
  ...pagingFields(userPosition),
});

type Refusal = ChangeRefusal | 'deactivated';

const DETAILS: Record<Refusal, string> = {
  ...CHANGE_REFUSALS,
  deactivated: 'This person is deactivated. Reactivate them first.',
};
const STATUSES: Partial<Record<Refusal, number>> = { not_found: 404, token_not_allowed: 403 };

export function refusalProblem(reason: Refusal): Problem {
  return new Problem(STATUSES[reason] ?? 409, reason, DETAILS[reason]);
}

/** Throws a refusal as the problem that says why. */
export function orRefuse<Done extends { ok: true }>(outcome: Done | Refused<Refusal>): Done {
  if (outcome.ok) return outcome;
  throw refusalProblem(outcome.reason);
}

/** The person whom the path names. */
export async function personAt(services: Services, ctx: Context): Promise<UserRow> {
  const row = await findUser(services.db.read, { id: ctx.params.id ?? '' });
  if (row?.kind !== 'person') throw refusalProblem('not_found');
  return row;
}

export function personPath({ id }: { id: string }): string {
  return `/admin/users/${id}`;
}

/** The admin's tools would be a way around the account page, which asks for the current password. */
export function refuseOwnCredentials(adminId: string | undefined, personId: string): void {
  if (adminId === personId) throw new Problem(409, 'own_account', 'Change how you sign in on your own account page.');
}

/** A personal token is never shown a link, so without mail there would be nobody to give it to. */
export function refuseUndeliverableLink({ mailer }: Services, actor: Actor): void {
  if (actor.tokenId && !mailer) {
    const detail = 'A personal token is never shown a link, and mail is off. Sign in to do that.';
    throw new Problem(403, 'token_not_allowed', detail);
  }
}

export interface SentLink {
  /** Null for a personal token. */
  url: string | null;
  mailed: boolean;
}

export async function sendPasswordLink(
  services: Services,
  actor: Actor,
  userId: string,
  purpose: 'reset' | 'invitation',
): Promise<SentLink> {
  refuseUndeliverableLink(services, actor);
  refuseOwnCredentials(actor.userId, userId);
  const { url, user } = orRefuse(await issuePasswordLink(services, actor, userId, purpose));
  services.mailer?.send(linkMail(services.settings, user, purpose, url));
  return { url: actor.tokenId ? null : url, mailed: services.mailer !== undefined && isMailedAsWritten(user.email) };
}
