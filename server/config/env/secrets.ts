import { type Settings, SettingsError } from '../settings.ts';
import { email, parsed, text } from '../values.ts';
import { urlProblem, urlWarnings } from './postgres-url.ts';
import type { Variables } from './variables.ts';

type Secrets = Pick<
  Settings,
  'databaseUrl' | 'jwtSecretKey' | 'encryptionKey' | 'seedAdmin' | 'bootstrapToken' | 'metricsToken'
>;

const MIN_TOKEN_LENGTH = 16;

const key = text.min(32, 'is too short: it needs 32 characters or more. Make one with: openssl rand -hex 32');

// An unescaped # or / in a password would move the rest of it into another part of the URL, unmasked.
const postgresUrl = parsed((value) => {
  const valid =
    /^postgres(?:ql)?:\/\/[^/?#]*(?:\/[^?#@]*)?(?:\?[\w.-]+=[^#]*)?$/.test(value) &&
    // A Unix socket is named in the query, which leaves the host empty.
    URL.parse(value.replace('@/', '@localhost/'));
  return valid ? value : undefined;
}, 'must look like postgres://user:password@host/database, with one host, and with signs in the password percent-encoded. Unset it to use SQLite.');

export function readSecrets(variables: Variables): Secrets {
  const databaseUrl = readDatabaseUrl(variables);
  const missing = (['JWT_SECRET_KEY', 'ENCRYPTION_KEY'] as const).filter((name) => !variables.text(name));
  if (databaseUrl && missing.length > 0) {
    throw new SettingsError(
      `DATABASE_URL needs ${missing.join(' and ')} too, the same on every replica. Make a key with: openssl rand -hex 32`,
    );
  }
  return {
    databaseUrl,
    jwtSecretKey: variables.read('JWT_SECRET_KEY', key),
    encryptionKey: variables.read('ENCRYPTION_KEY', key),
    seedAdmin: readSeedAdmin(variables),
    bootstrapToken: readToken(variables, 'BOOTSTRAP_TOKEN'),
    metricsToken: readToken(variables, 'METRICS_TOKEN'),
  };
}

function readDatabaseUrl(variables: Variables): string | undefined {
  const url = variables.read('DATABASE_URL', postgresUrl);
  if (!url) return undefined;
  const problem = urlProblem(url);
  if (problem) throw new SettingsError(`DATABASE_URL ${problem}`);
  for (const warning of urlWarnings(url)) variables.warn(warning);
  return url;
}

function readSeedAdmin(variables: Variables): Settings['seedAdmin'] {
  const seedEmail = variables.read('SEED_ADMIN_EMAIL', email);
  const password = variables.text('SEED_ADMIN_PASSWORD');
  if (seedEmail) return { email: seedEmail, ...(password && { password }) };
  if (password) variables.warn('SEED_ADMIN_PASSWORD has no effect until SEED_ADMIN_EMAIL is set.');
  return undefined;
}

function readToken(variables: Variables, name: 'BOOTSTRAP_TOKEN' | 'METRICS_TOKEN'): string | undefined {
  const token = variables.text(name);
  if (token && token.length < MIN_TOKEN_LENGTH) {
    variables.warn(`${name} is short enough to guess. Use ${MIN_TOKEN_LENGTH} or more random characters.`);
  }
  return token;
}
