import type { AuditDetail } from '../../core/audit-actions.ts';
import { type Change, commit } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import type { Actor, Refused } from '../../core/principal.ts';
import { mintCredential, parseCredential } from '../../core/secrets.ts';
import { CLOCK_ERROR, DAY, HOUR, MINUTE } from '../../core/time.ts';
import type { User } from '../../core/user.ts';
import { insertMany } from '../../db/insert-many.ts';
import type { Db } from '../../db/query.ts';
import type { LinkRow, UserRow } from '../../db/tables.ts';
import { networkOf } from '../limits/counters.ts';
import { type PasswordChange, storePassword } from '../passwords/passwords.ts';
import { findUser, isActive, toUser } from '../users/users.ts';

export const LINKS = {
  'sign-in': { path: '/login/email/confirm', lifetime: 10 * MINUTE, lasts: '10 minutes' },
  reset: { path: '/login/reset/confirm', lifetime: HOUR, lasts: '1 hour' },
  invitation: { path: '/login/invitation', lifetime: 7 * DAY, lasts: '7 days' },
} as const;
export type LinkPurpose = keyof typeof LINKS;

/** The link is built from `SERVER_URL`. Only its hash is kept. */
function newLink({ settings }: Core, now: number, user: UserRow, purpose: LinkPurpose): { row: LinkRow; url: string } {
  const { id, secretHash, text } = mintCredential();
  const { path, lifetime } = LINKS[purpose];
  const row = { id, user_id: user.id, purpose, secret_hash: secretHash, expires_at: now + lifetime };
  return { row, url: `${settings.serverUrl}${path}?token=${text}` };
}

export async function insertLink(
  core: Core,
  change: Change,
  user: UserRow,
  purpose: LinkPurpose,
  detail: AuditDetail = {},
): Promise<string> {
  const { row, url } = newLink(core, change.now, user, purpose);
  await change.tx('links').insert(row);
  await change.audit('link.issued', user.email, { purpose, ...detail });
  return url;
}

export async function insertLinks(
  core: Core,
  change: Change,
  users: UserRow[],
  purpose: LinkPurpose,
): Promise<{ email: string; url: string }[]> {
  const links = users.map((user) => ({ email: user.email, ...newLink(core, change.now, user, purpose) }));
  await insertMany(
    change.tx,
    'links',
    links.map(({ row }) => row),
  );
  await change.auditEach(
    'link.issued',
    links.map(({ email }) => [email, { purpose }]),
  );
  return links.map(({ email, url }) => ({ email, url }));
}

/** A link to set a password, on an admin's word. It replaces earlier ones, which may have gone astray. */
export function issuePasswordLink(
  core: Core,
  actor: Actor,
  userId: string,
  purpose: 'reset' | 'invitation',
): Promise<{ ok: true; url: string; user: User } | Refused<'not_found' | 'deactivated'>> {
  return commit(core, actor, async (change) => {
    const user = await findUser(change.tx, { id: userId });
    if (user?.kind !== 'person') return { ok: false, reason: 'not_found' };
    if (!isActive(user, change.now)) return { ok: false, reason: 'deactivated' };
    await change.tx('links').where({ user_id: userId }).whereNot({ purpose: 'sign-in' }).delete();
    await change.tx('users').where({ id: userId, invited_at: null }).update({ invited_at: change.now });
    return { ok: true, url: await insertLink(core, change, user, purpose), user: toUser(user, change.now) };
  });
}

/** Whom a live link of this purpose is for. Looking does not spend it. */
export async function linkOwner(
  db: Db,
  now: number,
  purpose: LinkPurpose,
  token: string,
): Promise<UserRow | undefined> {
  const credential = parseCredential(token);
  const link =
    credential && (await db('links').where({ id: credential.id, purpose }).where('expires_at', '>', now).first());
  if (!link || !credential?.matches(link.secret_hash)) return undefined;
  if (link.expires_at > now + LINKS[purpose].lifetime + CLOCK_ERROR) return undefined;
  const user = await findUser(db, { id: link.user_id });
  return user && isActive(user, now) ? user : undefined;
}

export async function spendLink(
  { tx, now }: Change,
  purpose: LinkPurpose,
  token: string,
): Promise<UserRow | undefined> {
  const user = await linkOwner(tx, now, purpose, token);
  if (user)
    await tx('links')
      .where({ id: parseCredential(token)?.id })
      .delete();
  return user;
}

/** A link that `linkOwner` has just found to be live, and the visitor who holds it. */
export interface HeldLink {
  purpose: LinkPurpose;
  token: string;
  owner: UserRow;
  ip: string;
}

function holder({ owner, ip }: HeldLink): Actor {
  return { name: owner.email, userId: owner.id, ip };
}

/** Undefined if another request spent the link first. */
export function useSignInLink(core: Core, link: HeldLink): Promise<UserRow | undefined> {
  return commit(core, holder(link), (change) => spendLink(change, link.purpose, link.token));
}

/** Spends the link and sets a password that the policy has accepted, both or neither. Returns the row as it now is. */
export async function usePasswordLink(
  core: Core,
  link: HeldLink,
  password: string,
  options: Omit<PasswordChange, 'why'>,
): Promise<UserRow | undefined> {
  const { hasher } = core;
  const passwordHash = await hasher.inTurn(networkOf(link.ip), () => hasher.hash(password));
  return commit(core, holder(link), async (change) => {
    const user = await spendLink(change, link.purpose, link.token);
    const why = link.purpose === 'reset' ? 'password_reset' : 'password_changed';
    return user && storePassword(change, user, passwordHash, { ...options, why });
  });
}
