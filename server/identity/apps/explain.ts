import type { Allow, Conditions, Rule } from '../../config/settings.ts';
import { hasRole } from '../../core/principal.ts';
import { listed } from '../../core/text.ts';
import { isoTime } from '../../core/time.ts';
import type { AccessDecision, Person } from './access.ts';
import type { App } from './app.ts';

// Decisions and settings in words, for the panel, the API and the command line alike.

export function allowInWords(allow: Allow | 'everyone' | undefined): string {
  if (typeof allow !== 'object') return 'every member';
  const roles = allow.roles.map((role) => (role === 'admin' ? 'admins' : `${role}s and above`));
  return listed([...roles, ...allow.groups.map((group) => `the group ${group}`), ...allow.users]);
}

export function conditionsInWords({ second_factor, networks }: Conditions): string {
  return [second_factor && 'with a second factor', networks && `from ${listed(networks, 'or')}`]
    .filter(Boolean)
    .join(', ');
}

export function ruleName({ path, methods }: Rule): string {
  return `${methods ? `${listed(methods)} at ` : ''}${path}`;
}

export function ruleInWords(rule: Rule): string {
  const demands = [rule.allow && allowInWords(rule.allow), conditionsInWords(rule)].filter(Boolean);
  return `${ruleName(rule)}: only ${demands.join(', ')}`;
}

function grantEnd({ grants }: Person, app: App): string | undefined {
  const end = grants.get(app.name);
  return end === undefined || end === Number.POSITIVE_INFINITY ? undefined : isoTime(end);
}

/** A few words, for a cell of a table. */
export function decisionInBrief(app: App, person: Person, { reason }: AccessDecision): string {
  const { user } = person;
  const end = grantEnd(person, app);
  return {
    everyone: 'Every member',
    role: `Role ${app.allow?.roles.find((role) => hasRole(user, role))}`,
    group: `Group ${app.allow?.groups.find((group) => user.groups.includes(group))}`,
    user: 'Named',
    grant: end ? `Grant until ${end.slice(0, 10)}` : 'Grant',
    public: 'Public',
    sign_in: 'No',
    not_admitted: user.guest ? 'No: guest' : 'No',
    deactivated: 'No: deactivated',
    expired: 'No: ended',
    network: 'No: network',
    rule: 'No: rule',
    second_factor: 'No: second factor',
  }[reason];
}

export function decisionInFull(app: App, person: Person, decision: AccessDecision): string {
  const { email, role, guest, groups, expires_at } = person.user;
  const rule = decision.allowed ? undefined : decision.rule;
  const asker = rule ? `The rule for ${ruleName(rule)}` : app.title;
  const end = grantEnd(person, app);
  const sentence = {
    everyone: `${app.title} is open to every member.`,
    role: `${email} has the role ${role}, and ${app.title} admits ${allowInWords(app.allow)}.`,
    group: `${email} is in the group ${app.allow?.groups.find((group) => groups.includes(group))}, which ${app.title} admits.`,
    user: `${app.title} names ${email}.`,
    grant: `${email} has a grant for ${app.title}${end ? ` until ${end}` : ''}.`,
    public: 'This path is public. The app is not told who they are.',
    sign_in: 'This needs a sign-in.',
    not_admitted: guest
      ? `${email} is a guest, and ${app.title} does not name them by address, group or grant.`
      : `${app.title} admits ${allowInWords(app.allow)}, and ${email} has no grant.`,
    deactivated: `${email} is deactivated.`,
    expired: `The account of ${email} ended at ${expires_at}.`,
    network: `${asker} admits only requests from ${listed((rule ?? app).networks ?? [], 'or')}.`,
    rule: `${asker} admits only ${allowInWords(rule?.allow)}.`,
    second_factor: `${asker} asks for a second factor.`,
  }[decision.reason];
  const conditions = decision.allowed && decision.reason !== 'public' && conditionsInWords(app);
  return conditions ? `${sentence} It opens only ${conditions}.` : sentence;
}

/** "Kim will be able to open Wiki, and nothing else." */
export function prospectInWords(name: string, apps: readonly App[]): string {
  if (apps.length === 0) return `${name} will be able to open no app.`;
  return `${name} will be able to open ${listed(apps.map(({ title }) => title))}, and nothing else.`;
}
