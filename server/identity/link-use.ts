import { commit } from './change.ts';
import { type LinkPurpose, spendLink } from './links.ts';
import { networkOf } from './networks.ts';
import { type PasswordChange, storePassword } from './passwords.ts';
import type { Actor, Identity } from './types.ts';
import type { UserRow } from './users.ts';

/** A link that `linkOwner` has just found to be live, and the visitor who holds it. */
export interface HeldLink {
  purpose: LinkPurpose;
  token: string;
  owner: UserRow;
  address: string;
}

function holder({ owner, address }: HeldLink): Actor {
  return { name: owner.email, userId: owner.id, address };
}

/** Undefined if another request spent the link first. */
export function useSignInLink(identity: Identity, link: HeldLink): Promise<UserRow | undefined> {
  return commit(identity, holder(link), (change) => spendLink(change, link.purpose, link.token));
}

/** Spends the link and sets a password that the policy has accepted, both or neither. Returns the row as it now is. */
export async function usePasswordLink(
  identity: Identity,
  link: HeldLink,
  password: string,
  options: Omit<PasswordChange, 'why'>,
): Promise<UserRow | undefined> {
  const { hasher } = identity;
  const passwordHash = await hasher.inTurn(networkOf(link.address), () => hasher.hash(password));
  return commit(identity, holder(link), async (change) => {
    const user = await spendLink(change, link.purpose, link.token);
    const why = link.purpose === 'reset' ? 'password_reset' : 'password_changed';
    return user && storePassword(change, user, passwordHash, { ...options, why });
  });
}
