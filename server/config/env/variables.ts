import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import type { z } from 'zod';
import { type Environment, SettingsError } from '../settings.ts';
import { readTextFile } from '../text-file.ts';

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
  OIDC_EMAIL_CLAIM: 'plain',
  SMTP_HOST: 'plain',
  SMTP_PORT: 'plain',
  SMTP_USER: 'plain',
  SMTP_PASSWORD: 'password',
  SMTP_FROM: 'plain',
  SMTP_TLS: 'plain',
  SENDGRID_API_KEY: 'password',
  TRUSTED_PROXIES: 'plain',
  MAX_CONNECTIONS: 'plain',
  METRICS_TOKEN: 'token',
  LOG_LEVEL: 'plain',
  HTTPS_PROXY: 'token',
  NO_PROXY: 'plain',
} as const;

export type VariableName = keyof typeof VARIABLES;
export const VARIABLE_NAMES = Object.keys(VARIABLES) as VariableName[];

export interface Variables {
  /** Opens no file. */
  isSet(name: VariableName): boolean;
  /** Undefined while the variable is unset. */
  text(name: VariableName): string | undefined;
  /** The same, through a schema whose messages continue a sentence that starts with the variable's name. */
  read<T>(name: VariableName, schema: z.ZodType<T>): T | undefined;
  /** The same for a feature that is off, where the value may be another program's: an unusable one earns a warning. */
  readUnused<T>(name: VariableName, schema: z.ZodType<T>): T | undefined;
  /** An absolute path. */
  folder(name: 'DATA_DIR' | 'CONFIG_DIR'): string | undefined;
  warn(message: string): void;
}

export function isPath(spelling: string): boolean {
  return /_(?:DIR|FILE)$/.test(spelling);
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

/** Reads a variable when it is first asked for, and a file only once, since it may be a pipe. */
export function readVariables(env: Environment, cwd: string, warn: Variables['warn']): Variables {
  const values = new Map<VariableName, string | undefined>();
  const files = new Map<string, string>();

  function secretFrom(variable: string): string {
    const path = pathFrom(env, variable, cwd);
    const secret = files.get(path) ?? readSecret(path, variable);
    files.set(path, secret);
    return secret;
  }

  function text(name: VariableName): string | undefined {
    if (!values.has(name)) values.set(name, valueFrom(env, name, secretFrom, warn));
    return values.get(name);
  }

  function readOr(onProblem: (message: string) => void): Variables['read'] {
    return (name, schema) => {
      const value = text(name);
      if (value === undefined) return undefined;
      const { data, error } = schema.safeParse(value);
      if (error) onProblem(`${name} ${error.issues[0]?.message}`);
      return data;
    };
  }

  return {
    warn,
    text,
    isSet: (name) => spellingsOf(name).some((spelling) => unwrap(env[spelling])),
    folder: (name) => text(name) && pathFrom(env, name, cwd),
    read: readOr((message) => {
      throw new SettingsError(message);
    }),
    readUnused: readOr((message) => warn(`${message} It is ignored while its feature is off.`)),
  };
}

function valueFrom(
  env: Environment,
  name: VariableName,
  secretFrom: (variable: string) => string,
  warn: Variables['warn'],
): string | undefined {
  const given = spellingsOf(name).filter((spelling) => unwrap(env[spelling]));
  const [spelling] = given;
  if (!spelling) return undefined;
  const fileVariable = `${name}_FILE`;
  if (spelling !== fileVariable && given.includes(fileVariable)) {
    throw new SettingsError(`${spelling} and ${fileVariable} are both set. Remove one of them.`);
  }
  const value = spelling === fileVariable ? secretFrom(spelling) : env[spelling];
  if (VARIABLES[name] !== 'password') return unwrap(value);
  if (value !== unwrap(value)) {
    warn(`${name} has spaces or quotes around it, which count as part of it. Remove them if that is not meant.`);
  }
  return value;
}

/** Only a shell expands `~`: `.env`, systemd and Docker hand it on. */
function pathFrom(env: Environment, variable: string, cwd: string): string {
  const path = unwrap(env[variable]);
  const literal = resolve(cwd, path);
  if (!path.startsWith('~')) return literal;
  // Moving on to the home folder would leave a database or a policy behind, without a word.
  if (existsSync(literal)) {
    throw new SettingsError(
      `${variable} starts with ~, and ${cwd} holds that path with the ~ as part of a name. Put ./ in front to use that one, or write the full path.`,
    );
  }
  if (!/^~(?:[/\\]|$)/.test(path)) {
    throw new SettingsError(`${variable} starts with ~, but only ~/ is read as a home folder. Write the full path.`);
  }
  return resolve(cwd, join(env.HOME || homedir(), path.slice(2)));
}

// The path stays out of messages, because the secret itself is sometimes pasted in its place.
function readSecret(path: string, variable: string): string {
  const label = `The file that ${variable} names`;
  const secret = readTextFile(path, label).replace(/(?<!\n)\n+$/, '');
  if (!unwrap(secret)) throw new SettingsError(`${label} is empty. Put the secret in it, or unset ${variable}.`);
  return secret;
}
