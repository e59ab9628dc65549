import type { Settings } from '../../config/settings.ts';
import { isLoopback } from '../../config/values.ts';
import { createOutbound } from '../../http/outbound.ts';
import { checkApps } from './apps.ts';
import { explainAssertion } from './assertion.ts';
import { type Check, findings } from './check.ts';
import { checkDatabase } from './database.ts';
import { checkClock, checkCloudflare, checkMail, checkProvider } from './services.ts';

function checkSettings({ warnings, serverUrl, mail, google, oidc }: Settings, hasApps: boolean): Check[] {
  const { ok, warning } = findings('settings');
  const checks = warnings.map((message) => warning(message));
  if (isLoopback(new URL(serverUrl).hostname) && (hasApps || mail || google || oidc)) {
    const fix = 'Set SERVER_URL to the address that people type.';
    checks.push(warning(`Links and redirects lead to ${serverUrl}, which works on this machine only.`, fix));
  }
  return checks.length > 0 ? checks : [ok(`All are understood. The address is ${serverUrl}`)];
}

/** Only reads: it creates no file or key, runs no migration and sends no mail. */
export async function runChecks(settings: Settings, assertion?: string): Promise<Check[]> {
  const outbound = createOutbound(settings);
  const providers = (['google', 'oidc'] as const).flatMap((name) =>
    settings[name] ? checkProvider(outbound, settings, name, settings[name]) : [],
  );
  const examined = checkDatabase(settings);
  const [database, apps, cloudflare, ...services] = await Promise.all([
    examined,
    examined.then(({ usable }) => checkApps(settings, usable)),
    checkCloudflare(outbound, settings.cloudflare),
    checkMail(settings),
    ...providers,
  ]).finally(outbound.close);

  const clock =
    cloudflare.skew === undefined ? checkClock('PostgreSQL', database.skew) : checkClock('Cloudflare', cloudflare.skew);
  const checks = [
    ...checkSettings(settings, apps.length > 0),
    ...database.checks,
    cloudflare.check,
    clock,
    ...services,
    ...apps,
  ];
  if (assertion !== undefined)
    checks.push(
      await explainAssertion(settings, assertion, { keys: cloudflare.keys, databaseUsable: database.usable }),
    );
  return checks;
}
