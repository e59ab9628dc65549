import { normalizeEmail } from '../config/addresses.ts';
import type { Change } from './change.ts';
import { type GuessOutcome, limitGuess } from './guess-limits.ts';
import { closeSetupIfDue } from './setup-state.ts';
import type { Identity } from './types.ts';
import { findUser, renewStamp, type UserRow } from './users.ts';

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
    if (await identity.hasher.verify(user?.password_hash, password)) return user;
    identity.backlog.refused({ method: 'password', reason: 'wrong_password', target: user?.email, address });
    return undefined;
  });
}

/** Ends the person's links and every session but `keptSessionId`. No assertion is barred. Returns the row as it now is. */
export async function storePassword(
  change: Change,
  user: UserRow,
  passwordHash: string,
  keptSessionId = '',
): Promise<UserRow> {
  const { tx } = change;
  await tx('users').where({ id: user.id }).update({ password_hash: passwordHash });
  await tx('sessions').where({ user_id: user.id }).whereNot({ id: keptSessionId }).delete();
  await tx('links').where({ user_id: user.id }).delete();
  await change.audit('password.changed', user.email, { had_password: user.password_hash !== null });
  await change.invalidate(user.id);
  if (user.role === 'admin') await closeSetupIfDue(change);
  return renewStamp(change, { ...user, password_hash: passwordHash });
}
