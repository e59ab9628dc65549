import type { Role } from '../config/settings.ts';

export type Method = 'cloudflare' | 'password' | 'google' | 'oidc' | 'email' | 'passkey' | 'token' | 'setup';

export interface UserRow {
  id: string;
  email: string;
  name: string;
  role: Role;
  /** A JSON array. */
  groups: string;
  password_hash: string | null;
  /** Changes whenever the person's credentials are reset, which voids any sign-in that is half done. */
  stamp: string;
  /** Set once an admin has added or invited the person. */
  invited_at: number | null;
  deactivated_at: number | null;
  created_at: number;
  last_sign_in_at: number | null;
}

export type SessionMethod = Exclude<Method, 'token'>;

export interface SessionRow {
  id: string;
  user_id: string;
  method: SessionMethod;
  assertion_id: string | null;
  /** The OpenID provider that signed the person in. */
  issuer: string | null;
  address: string | null;
  user_agent: string | null;
  authenticated_at: number;
  created_at: number;
  last_seen_at: number;
  expires_at: number;
}

export type ProviderMethod = 'google' | 'oidc';

export interface TokenRow {
  id: string;
  user_id: string;
  name: string;
  secret_hash: string;
  /** The name of the one app it opens. Null for a token that is for Gatehouse itself. */
  app: string | null;
  created_at: number;
  last_seen_at: number | null;
  expires_at: number | null;
}

export interface AuditRow {
  id: number;
  at: number;
  action: string;
  actor: string | null;
  target: string | null;
  address: string | null;
  method: Method | null;
  detail: string;
  count: number;
  fold_key: string | null;
}
