import { commit } from '../../core/commit.ts';
import type { Core } from '../../core/core.ts';
import type { Actor, Refused } from '../../core/principal.ts';
import type { UserRow } from '../../db/tables.ts';
import { queueInvitations } from '../links/invitations.ts';
import { insertLinks } from '../links/links.ts';
import { insertUsers } from '../users/users.ts';
import { type Plan, planImport } from './plan.ts';
import type { ImportedPerson, PeopleFile } from './read/file.ts';

export const INVITE_CHOICES = ['nobody', 'lost', 'all'] as const;
/** `lost` is those whose password cannot be kept, and `all` everyone who arrives without one. */
export type InviteChoice = (typeof INVITE_CHOICES)[number];

export interface Imported {
  ok: true;
  plan: Plan;
  /** How many invitations now wait to be mailed. */
  queued: number;
  /** While mail is off, the invitations to pass on. */
  links: { email: string; url: string }[];
}

export type ImportOutcome = Imported | (Refused<'wrong_rows' | 'changed_meanwhile'> & { plan: Plan });

export function isInvited(person: ImportedPerson, choice: InviteChoice, now: number): boolean {
  const canSignIn = person.active && (person.expiresAt === null || person.expiresAt > now);
  return canSignIn && !person.passwordHash && (choice === 'all' || (choice === 'lost' && person.losesPassword));
}

/** Adds everyone who is new, or nobody. With `version`, only if that is still what a preview showed. */
export function importPeople(
  core: Core,
  actor: Actor,
  file: PeopleFile,
  { invite, version }: { invite: InviteChoice; version?: string },
): Promise<ImportOutcome> {
  return commit(core, actor, async (change): Promise<ImportOutcome> => {
    const plan = await planImport(change.tx, file);
    if (version !== undefined && version !== plan.version) return { ok: false, reason: 'changed_meanwhile', plan };
    if (!plan.isSound) return { ok: false, reason: 'wrong_rows', plan };
    if (plan.people.length === 0) return { ok: true, plan, queued: 0, links: [] };

    const invites = plan.people.map((person) => isInvited(person, invite, change.now));
    // Someone meant to come through Access or a provider must not find a way around it in their mailbox.
    const fields = plan.people.map((person, index) => ({ ...person, invited: invites[index] || person.losesPassword }));
    const invited: UserRow[] = (await insertUsers(change, fields)).filter((_, index) => invites[index]);

    const isMailed = core.settings.mail !== undefined;
    if (isMailed) await queueInvitations(change, invited);
    const links = isMailed ? [] : await insertLinks(core, change, invited, 'invitation');
    await change.audit('users.imported', null, { format: file.format, people: fields.length, invited: invited.length });
    return { ok: true, plan, queued: isMailed ? invited.length : 0, links };
  });
}
