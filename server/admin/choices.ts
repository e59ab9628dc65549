import type { Services } from '../http/services.ts';
import type { Group } from '../identity/apps/groups.ts';
import { usersMatching } from '../identity/users/search.ts';

/** Past this, a list to pick from is no help, and the rest is typed. */
const MAX_CHOICES = 100;

type Choice = [value: string, label: string];

/** For the `picks` macro. */
export function groupChoices(groups: Group[]): Choice[] {
  return groups
    .toSorted((a, b) => b.apps.length - a.apps.length || b.members - a.members)
    .slice(0, MAX_CHOICES)
    .map(({ name }): Choice => [name, name])
    .sort(([a], [b]) => (a.toLowerCase() < b.toLowerCase() ? -1 : 1));
}

/** Everyone who is active, by address. None in a large team. */
export async function peopleChoices({ db, clock }: Services): Promise<Choice[]> {
  const rows = await usersMatching(db.read, clock(), { status: 'active' })
    .limit(MAX_CHOICES + 1)
    .select('email');
  return rows.length > MAX_CHOICES ? [] : rows.map(({ email }) => [email, email]);
}
