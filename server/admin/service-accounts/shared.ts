import { z } from 'zod';
import { pagingFields } from '../../core/paging.ts';
import type { UserRow } from '../../db/tables.ts';
import { notFound, Problem } from '../../http/errors/problem.ts';
import { tokenProblem, tokenRequest } from '../../http/request/new-token.ts';
import type { Context, Services } from '../../http/services.ts';
import { findServiceAccount, serviceNameField } from '../../identity/service-accounts/service-accounts.ts';
import { MAX_LIVE_TOKENS, type NewToken, type TokenRefusal } from '../../identity/tokens/tokens.ts';
import type { ChangeRefusal } from '../../identity/users/changes.ts';
import { groupsField, nameField } from '../../identity/users/fields.ts';
import { userPosition } from '../../identity/users/search.ts';
import { refusalProblem } from '../people/shared.ts';

// What the pages and the API about service accounts share.

const GONE = 'There is no such service account.';

export const accountsQuery = z.object(pagingFields(userPosition));
export const newAccount = z.strictObject({ name: serviceNameField, groups: groupsField.optional() });
export const accountPatch = z.strictObject({ name: nameField, groups: groupsField }).partial();

/** One without an app would open Gatehouse's own pages. */
export function appTokenRequest({ apps }: Services): z.ZodType<NewToken> {
  const error = "Name the app that it opens: a service account's token works nowhere else.";
  return tokenRequest(apps).refine(({ app }) => app !== null, { path: ['app'], error });
}

export function accountProblem(reason: ChangeRefusal): Problem {
  if (reason === 'not_found') return notFound(GONE);
  if (reason === 'email_taken') return new Problem(409, reason, 'A service account with that name exists already.');
  return refusalProblem(reason);
}

export function accountTokenProblem(reason: TokenRefusal): Problem {
  if (reason === 'deactivated') return notFound(GONE);
  if (reason !== 'too_many_tokens') return tokenProblem(reason);
  return new Problem(409, reason, `It has ${MAX_LIVE_TOKENS} live tokens, which is the limit. Revoke one first.`);
}

/** The service account that the path names. */
export async function accountAt({ db }: Services, ctx: Context): Promise<UserRow> {
  const row = await findServiceAccount(db.read, ctx.params.id ?? '');
  if (!row) throw notFound(GONE);
  return row;
}
