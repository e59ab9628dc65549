import { normalizeEmail } from '../config/addresses.ts';
import type { Change } from './change.ts';
import { type GuessOutcome, limitGuess } from './guess-limits.ts';
import { endSessions } from './sessions.ts';
import { closeSetupIfDue } from './setup-state.ts';
import { revokeAllTokens } from './tokens.ts';
import type { Identity } from './types.ts';
import { findUser, type UserRow } from './users.ts';

/** An unknown address, an account with no password and a wrong password all look and last the same. */
export function checkPassword(
  identity: Identity,
  typedEmail: string,
  password: string,
  address: string,
): Promise<GuessOutcome<UserRow>> {
  const email = normalizeEmail(typedEmail);
  return limitGuess(identity, { account: email ?? '', address, method: 'password' }, async () => {
    const user = email ? await findUser(identity.db.read, { email }) : undefined;
    if (await identity.hasher.verify(user?.password_hash, password)) {
      // Here, since whatever follows may be refused or fail, and the reply still tells that the password was right.
      identity.log.info({ email: user?.email, address }, 'password accepted');
      return user;
    }
    identity.backlog.refused({ method: 'password', reason: 'wrong_password', target: user?.email, address });
    return undefined;
  });
}

export interface PasswordChange {
  /** A reset says that the account may be in other hands, so it shuts out devices that came through Access too. */
  why?: 'password_changed' | 'password_reset';
  keptSessionId?: string;
  revokeTokens?: boolean;
}

/** Ends the person's links and other sessions. Returns the row as it now is. */
export async function storePassword(
  change: Change,
  user: UserRow,
  passwordHash: string,
  { why = 'password_changed', keptSessionId, revokeTokens }: PasswordChange = {},
): Promise<UserRow> {
  const { tx } = change;
  await tx('users').where({ id: user.id }).update({ password_hash: passwordHash });
  await tx('links').where({ user_id: user.id }).delete();
  await change.audit('password.changed', user.email, { had_password: user.password_hash !== null });
  if (revokeTokens) await revokeAllTokens(change, user);
  if (user.role === 'admin') await closeSetupIfDue(change);
  return (await endSessions(change, { ...user, password_hash: passwordHash }, { why, except: keptSessionId })).user;
}
