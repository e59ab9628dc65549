import type { AppSettings } from '../../config/settings.ts';
import { hasRole } from '../../core/principal.ts';
import type { User } from '../../core/user.ts';
import type { Db } from '../../db/query.ts';
import { spellingsOf } from '../users/users.ts';

/** Any one match admits. An app with no rules admits everyone who is signed in. */
export function mayOpen({ allow }: AppSettings, user: Pick<User, 'email' | 'role' | 'groups'>): boolean {
  return (
    allow === undefined ||
    allow.roles.some((role) => hasRole(user, role)) ||
    allow.groups.some((group) => user.groups.includes(group)) ||
    allow.users.includes(user.email)
  );
}

/**
 * Adds to `allow.users` the twins that mean the same person, so that `mayOpen` needs no database. Once, at the start,
 * is enough: an address and its twin cannot become two accounts later.
 */
export async function withTwinsAllowed(db: Db, app: AppSettings): Promise<AppSettings> {
  if (!app.allow) return app;
  const users: string[] = [];
  for (const email of app.allow.users) users.push(...(await spellingsOf(db, email)));
  return { ...app, allow: { ...app.allow, users } };
}
