import { resolve } from 'node:path';
import { readCloudflare, refuseNearMisses } from './env/cloudflare.ts';
import { dotenvWarnings } from './env/dotenv.ts';
import { readMail } from './env/mail.ts';
import { readNetwork } from './env/network.ts';
import { readGoogle, readOidc } from './env/providers.ts';
import { readSecrets } from './env/secrets.ts';
import { readVariables } from './env/variables.ts';
import { warnOfApps } from './instance/apps.ts';
import { findInstanceFile, readInstance } from './instance/instance.ts';
import type { Environment, Settings } from './settings.ts';
import { oneOf } from './values.ts';

export { withDotenv } from './env/dotenv.ts';

const logLevel = oneOf(['silent', 'error', 'warn', 'info', 'debug']);

/**
 * Reads the environment, the secret files it names and `instance.yaml`, but not `.env`: see `withDotenv`.
 * Throws a `SettingsError` for the first setting that cannot be used. Call it once: any of those files may be a pipe.
 */
export function loadSettings(env: Environment, cwd = process.cwd()): Settings {
  const warnings: string[] = [...dotenvWarnings(env)];
  const warn = (message: string) => void warnings.push(message);
  refuseNearMisses(env, warn);

  const variables = readVariables(env, cwd, warn);
  const network = readNetwork(variables);
  const namedConfigDir = variables.folder('CONFIG_DIR');
  const configDir = namedConfigDir ?? resolve(cwd, 'config');
  const instance = readInstance(findInstanceFile(configDir, namedConfigDir !== undefined), network.serverUrl, warn);

  const settings: Settings = {
    ...network,
    dataDir: variables.folder('DATA_DIR') ?? resolve(cwd, 'data'),
    configDir,
    ...readSecrets(variables),
    cloudflare: readCloudflare(variables, instance.allowedDomains),
    google: readGoogle(variables),
    oidc: readOidc(variables),
    mail: readMail(variables, network.serverUrl),
    logLevel: variables.read('LOG_LEVEL', logLevel) ?? 'info',
    ...instance,
    warnings,
  };
  warnOfApps(settings, warn);
  return settings;
}
