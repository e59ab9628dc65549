import type { Role } from '../config/settings.ts';

// In a file of its own, so that the library's declarations need none of the server's dependencies.

/** A person, in the shape that the API and the library hand out. */
export interface User {
  id: string;
  email: string;
  name: string;
  role: Role;
  groups: string[];
  active: boolean;
  created_at: string;
  last_sign_in_at: string | null;
}
