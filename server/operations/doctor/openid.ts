import type { AppSettings, Settings } from '../../config/settings.ts';
import { SECOND } from '../../core/time.ts';
import { causeOf } from '../../db/failures.ts';
import { createOutbound, type Outbound } from '../../http/outbound.ts';
import { DISCOVERY_PATHS, OPENID_PATHS } from '../../http/paths.ts';
import { type Check, findings } from './check.ts';

const WAIT_MS = 10 * SECOND;

type Reply = Awaited<ReturnType<Outbound['request']>>;

interface Probe {
  method: string;
  path: string;
  /** Whether this JSON is what Gatehouse answers there. */
  isOurs(body: Record<string, unknown>): boolean;
}

/** Bot rules may let a GET through and stop a POST. This one names no client, and so is on no app's list of failures. */
const PROBES: Probe[] = [
  { method: 'GET', path: DISCOVERY_PATHS[0] ?? '', isOurs: ({ issuer }) => typeof issuer === 'string' },
  { method: 'POST', path: OPENID_PATHS.token, isOurs: ({ error }) => error === 'invalid_request' },
];

function jsonIn({ text }: Reply): Record<string, unknown> {
  try {
    return { ...JSON.parse(text) };
  } catch {
    return {};
  }
}

function obstacleIn({ status, headers }: Reply, url: string): Check {
  const { warning, failed } = findings('openid');
  const { host } = new URL(url);
  const paths = `${host}/connect/* and ${host}/.well-known/*`;
  if (/\.cloudflareaccess\.com\/|\/cdn-cgi\/access\//.test(String(headers.location)) || headers['cf-access-domain'])
    return failed(
      `Cloudflare Access answers ${url} with its login, which an app's server cannot pass.`,
      `Add an Access application for ${paths}, with a Bypass policy that includes Everyone.`,
    );
  if (headers['cf-mitigated'] || (status === 403 && headers.server === 'cloudflare'))
    return failed(
      `Cloudflare blocks ${url} as it would a bot (HTTP ${status}), and so an app's server too.`,
      `Skip its bot and WAF rules for ${paths}. Bot Fight Mode has no exceptions, and must be off.`,
    );
  // A proxy whose Gatehouse is not running yet.
  if (status >= 500) return warning(`${url} answers with HTTP ${status}.`, 'Start Gatehouse, and run this again.');
  return failed(
    `${url} answers with HTTP ${status}, and not as Gatehouse does.`,
    'Check that SERVER_URL leads to this Gatehouse, and run: gatehouse reload',
  );
}

async function checkFromOutside(outbound: Outbound, { serverUrl }: Settings): Promise<Check> {
  const { ok, warning, failed } = findings('openid');
  for (const { method, path, isOurs } of PROBES) {
    const url = serverUrl + path;
    const reply = await outbound.request(url, { method, signal: AbortSignal.timeout(WAIT_MS) }).catch(causeOf);
    if (typeof reply === 'string')
      return warning(
        `${url} cannot be fetched from here: ${reply}.`,
        'Start Gatehouse, and check that apps can reach SERVER_URL.',
      );
    const body = jsonIn(reply);
    if (!isOurs(body)) return obstacleIn(reply, url);
    if (body.issuer !== undefined && body.issuer !== serverUrl)
      return failed(
        `${url} names the issuer ${JSON.stringify(body.issuer ?? null)
          .replaceAll('"', '')
          .slice(0, 200)}, which apps will refuse.`,
        'Give the server this SERVER_URL, and restart it.',
      );
  }
  return ok(`An app with no cookie reaches discovery and the token endpoint. The issuer is ${serverUrl}`);
}

/** Calls the provider at its public address, as an app would. `withSecret` is unknown without the database. */
export async function checkOpenId(
  settings: Settings,
  apps: readonly AppSettings[],
  withSecret?: string[],
): Promise<Check[]> {
  if (!apps.some(({ oidc, mcp }) => oidc || mcp)) return [];
  const lacking = apps.filter(
    ({ name, oidc }) => oidc && !oidc.public && !oidc.secret_file && withSecret?.includes(name) === false,
  );
  const outbound = createOutbound(settings);
  return [
    await checkFromOutside(outbound, settings).finally(outbound.close),
    ...lacking.map(({ name }) =>
      findings(`app ${name}`).warning(
        'It has no client secret, so it cannot sign anyone in.',
        `Run: gatehouse apps secret ${name}`,
      ),
    ),
  ];
}
