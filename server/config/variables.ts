import { resolve } from 'node:path';
import type { z } from 'zod';
import { type Environment, SettingsError } from './settings.ts';
import { readTextFile } from './text-file.ts';

/**
 * Every variable, by how it is read. A `plain` value or a `token` loses the spaces and quotes around it; a `password`
 * is used as given. The last two are secrets, and may come from the file that `NAME_FILE` names.
 */
export const VARIABLES = {
  HOST: 'plain',
  PORT: 'plain',
  SERVER_URL: 'plain',
  DATA_DIR: 'plain',
  CONFIG_DIR: 'plain',
  DATABASE_URL: 'token',
  JWT_SECRET_KEY: 'password',
  ENCRYPTION_KEY: 'password',
  SEED_ADMIN_EMAIL: 'plain',
  SEED_ADMIN_PASSWORD: 'password',
  BOOTSTRAP_TOKEN: 'token',
  CF_ACCESS_TEAM: 'plain',
  CF_ACCESS_AUD: 'plain',
  CF_ACCESS_DOMAIN_ALLOW: 'plain',
  CF_ACCESS_CERTS_URL: 'plain',
  GOOGLE_CLIENT_ID: 'plain',
  GOOGLE_CLIENT_SECRET: 'password',
  GOOGLE_ISSUER: 'plain',
  OIDC_ISSUER: 'plain',
  OIDC_CLIENT_ID: 'plain',
  OIDC_CLIENT_SECRET: 'password',
  OIDC_NAME: 'plain',
  OIDC_TRUST_EMAIL: 'plain',
  SMTP_HOST: 'plain',
  SMTP_PORT: 'plain',
  SMTP_USER: 'plain',
  SMTP_PASSWORD: 'password',
  SMTP_FROM: 'plain',
  SMTP_TLS: 'plain',
  SENDGRID_API_KEY: 'password',
  TRUSTED_PROXIES: 'plain',
  METRICS_TOKEN: 'token',
  LOG_LEVEL: 'plain',
  HTTPS_PROXY: 'token',
  NO_PROXY: 'plain',
} as const;

export type VariableName = keyof typeof VARIABLES;
export const VARIABLE_NAMES = Object.keys(VARIABLES) as VariableName[];

export interface Variables {
  /** Undefined while the variable is unset. */
  text(name: VariableName): string | undefined;
  /** The same, through a schema whose messages continue a sentence that starts with the variable's name. */
  read<T>(name: VariableName, schema: z.ZodType<T>): T | undefined;
  warn(message: string): void;
}

/** All the names under which one setting can be given. */
export function spellingsOf(name: VariableName): string[] {
  return [
    name,
    ...(name.endsWith('_PROXY') ? [name.toLowerCase()] : []),
    ...(VARIABLES[name] === 'plain' ? [] : [`${name}_FILE`]),
  ];
}

/** Drops the spaces and the pair of quotes that container env files leave around a value. */
export function unwrap(value = ''): string {
  return value
    .trim()
    .replace(/^(["'])(.*)\1$/s, '$2')
    .trim();
}

export function readVariables(env: Environment, cwd: string, warn: Variables['warn']): Variables {
  const values = new Map(VARIABLE_NAMES.map((name) => [name, valueFrom(env, name, cwd, warn)]));
  return {
    warn,
    text: (name) => values.get(name),
    read(name, schema) {
      const value = values.get(name);
      if (value === undefined) return undefined;
      const result = schema.safeParse(value);
      if (result.success) return result.data;
      throw new SettingsError(`${name} ${result.error.issues[0]?.message}`);
    },
  };
}

function valueFrom(env: Environment, name: VariableName, cwd: string, warn: Variables['warn']): string | undefined {
  const given = spellingsOf(name).filter((spelling) => unwrap(env[spelling]));
  const [spelling] = given;
  if (!spelling) return undefined;
  const fileVariable = `${name}_FILE`;
  if (spelling !== fileVariable && given.includes(fileVariable)) {
    throw new SettingsError(`${spelling} and ${fileVariable} are both set. Remove one of them.`);
  }
  const value = spelling === fileVariable ? secretFrom(resolve(cwd, unwrap(env[spelling])), spelling) : env[spelling];
  if (VARIABLES[name] !== 'password') return unwrap(value);
  if (value !== unwrap(value)) {
    warn(`${name} has spaces or quotes around it, which count as part of it. Remove them if that is not meant.`);
  }
  return value;
}

// The path stays out of messages, because the secret itself is sometimes pasted in its place.
function secretFrom(path: string, variable: string): string {
  const label = `The file that ${variable} names`;
  const secret = readTextFile(path, label).replace(/(?<!\n)\n+$/, '');
  if (!unwrap(secret)) throw new SettingsError(`${label} is empty. Put the secret in it, or unset ${variable}.`);
  return secret;
}
