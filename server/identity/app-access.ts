import type { AppSettings } from '../config/settings.ts';
import type { User } from './types.ts';
import { hasRole } from './users.ts';

/** Any one match admits. An app with no rules admits everyone who is signed in. */
export function mayOpen({ allow }: AppSettings, user: Pick<User, 'email' | 'role' | 'groups'>): boolean {
  return (
    allow === undefined ||
    allow.roles.some((role) => hasRole(user, role)) ||
    allow.groups.some((group) => user.groups.includes(group)) ||
    allow.users.includes(user.email)
  );
}
