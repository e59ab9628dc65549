import type { Method } from '../db/tables.ts';

export const AUDIT_ACTIONS = [
  'sign_in',
  'sign_in.refused',
  'sign_out',
  'session.revoked',
  'user.created',
  'user.changed',
  'user.deleted',
  'users.imported',
  'invitations.retried',
  'invitations.stopped',
  'password.changed',
  'link.issued',
  'token.created',
  'token.revoked',
  'provider.linked',
  'provider.unlinked',
  'passkey.added',
  'passkey.renamed',
  'passkey.removed',
  'totp.added',
  'totp.removed',
  'recovery_codes.renewed',
  'recovery_code.used',
  'second_factor.reset',
  'second_factor.shown',
  'access.denied',
  'app.created',
  'app.changed',
  'app.deleted',
  'app.opened',
  'app.signed_out',
  'app.secret_made',
  'client.connected',
  'client.disconnected',
  'apps.reloaded',
  'keys.rotated',
  'grant.given',
  'grant.ended',
  'access.requested',
  'access.declined',
  'setup',
  'backup.restored',
] as const;

export type AuditAction = (typeof AUDIT_ACTIONS)[number];

export interface AuditDetail {
  method?: Method;
  app?: string | null;
  [field: string]: unknown;
}
