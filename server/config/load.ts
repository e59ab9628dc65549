import { resolve } from 'node:path';
import { warnOfApps } from './apps.ts';
import { readCloudflare, refuseNearMisses } from './cloudflare.ts';
import { dotenvWarnings } from './dotenv.ts';
import { findInstanceFile, readInstance } from './instance.ts';
import { readMail } from './mail.ts';
import { readNetwork } from './network.ts';
import { readGoogle, readOidc } from './providers.ts';
import { readSecrets } from './secrets.ts';
import type { Environment, Settings } from './settings.ts';
import { oneOf } from './values.ts';
import { readVariables } from './variables.ts';

export { withDotenv } from './dotenv.ts';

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
