import { isServiceAddress } from '../../config/emails.ts';
import type { Settings } from '../../config/settings.ts';
import type { AuditAction } from '../../core/audit-actions.ts';
import { methodNames } from '../../http/pages/templates.ts';
import type { AuditEntry } from '../../identity/audit/log.ts';

export const ACTION_TITLES: Record<AuditAction, string> = {
  sign_in: 'Signed in',
  'sign_in.refused': 'Sign-in refused',
  'access.denied': 'Access denied',
  sign_out: 'Signed out',
  'session.revoked': 'Sessions ended',
  'user.created': 'Person added',
  'user.changed': 'Person changed',
  'user.deleted': 'Person deleted',
  'users.imported': 'People imported',
  'invitations.retried': 'Invitations tried again',
  'invitations.stopped': 'Invitations stopped',
  'password.changed': 'Password set',
  'link.issued': 'Link issued',
  'token.created': 'Token created',
  'token.revoked': 'Token revoked',
  'provider.linked': 'Provider linked',
  'provider.unlinked': 'Provider unlinked',
  'passkey.added': 'Passkey added',
  'passkey.renamed': 'Passkey renamed',
  'passkey.removed': 'Passkey removed',
  'totp.added': 'Authenticator app added',
  'totp.removed': 'Authenticator app removed',
  'recovery_codes.renewed': 'Recovery codes renewed',
  'recovery_code.used': 'Recovery code used',
  'second_factor.reset': 'Second factor reset',
  'second_factor.shown': 'Second factor shown',
  'app.created': 'App added',
  'app.changed': 'App changed',
  'app.deleted': 'App deleted',
  'app.opened': 'App opened',
  'app.signed_out': 'Signed out of an app',
  'app.secret_made': 'Client secret made',
  'keys.rotated': 'OpenID keys rotated',
  'apps.reloaded': 'instance.yaml reloaded',
  'grant.given': 'Access granted',
  'grant.ended': 'Grant ended',
  'access.requested': 'Access requested',
  'access.declined': 'Request declined',
  setup: 'Setup finished',
  'backup.restored': 'Backup restored',
};

/** Only the reasons whose own names say too little. */
const REASONS: Record<string, string> = {
  signed_out: 'Their Access session was ended here, and they must sign out of Access first',
  domain_not_allowed: 'The domain of their address is not allowed',
  deactivated: 'The account is deactivated',
  service_token: 'An Access service token, which names no person',
  not_admitted: 'Not among those who may open the app',
  rule: 'A rule of the app keeps them out of that path',
  network: 'Not from a network that the app allows',
  second_factor: 'The app asks for a second factor',
  guest: 'A guest may not use this',
  token_revoked: 'The app gave its token back',
  token_reused: 'A code or token was used twice, so it may have been copied',
  rate_limited: 'Too many attempts',
  credentials_changed: 'The account changed during the sign-in',
  token_not_allowed: 'A personal token tried something that needs a sign-in',
  needs_admin: 'Needs the admin role',
  needs_analyst: 'Needs the analyst role',
};

function label(name: string): string {
  return name.charAt(0).toUpperCase() + name.slice(1).replaceAll('_', ' ');
}

export function reasonInWords(reason: string): string {
  return REASONS[reason] ?? label(reason);
}

function shown(name: string, value: unknown): string {
  if (name === 'expires_at') return typeof value === 'string' ? value.slice(0, 10) : 'never';
  if (typeof value === 'boolean') return value ? 'yes' : 'no';
  if (Array.isArray(value)) return value.map((each) => shown('', each)).join(', ') || 'none';
  return typeof value === 'string' ? value : JSON.stringify(value ?? undefined) || 'none';
}

function fieldsOf(value: unknown): Record<string, unknown> {
  if (value === undefined) return {};
  return typeof value === 'object' ? { ...value } : { value };
}

/** An entry as the pages show it. A detail that is not known here is shown all the same, under its own name. */
export function describeEntry(settings: Settings, entry: AuditEntry): object {
  const { method, reason, count, before, after, by_token, id: _id, ...rest } = entry.detail;
  const [old, now] = [fieldsOf(before), { ...fieldsOf(after), ...rest }];
  const title = ACTION_TITLES[entry.action] ?? entry.action;
  return {
    ...entry,
    title: entry.target && isServiceAddress(entry.target) ? title.replace(/^Person/, 'Service account') : title,
    isRefusal: entry.action === 'sign_in.refused' || entry.action === 'access.denied',
    method: method && methodNames(settings)[method],
    reason: typeof reason === 'string' && reasonInWords(reason),
    count,
    byToken: by_token,
    facts: Object.keys({ ...old, ...now }).map((name) => ({
      label: label(name.replace(/_at$/, '')),
      before: name in old ? shown(name, old[name]) : undefined,
      after: name in now ? shown(name, now[name]) : undefined,
    })),
  };
}
