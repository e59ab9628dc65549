import type { CryptoKey } from 'jose';
import type { CloudflareSettings, ProviderSettings, Settings } from '../../config/settings.ts';
import { MINUTE, SECOND } from '../../core/time.ts';
import { causeOf } from '../../db/failures.ts';
import type { Outbound } from '../../http/outbound.ts';
import { failureOf } from '../../mail/failures.ts';
import { createTransport } from '../../mail/mailer.ts';
import { fetchKeys } from '../../sign-in/cloudflare/keys.ts';
import { duration } from '../../sign-in/cloudflare/verify.ts';
import { discover } from '../../sign-in/oidc/discovery.ts';
import { type Check, findings } from './check.ts';

/** Past this, authenticator codes begin to be refused. */
const SKEW_WARNING = 30 * SECOND;
/** Past this, assertions are. */
const SKEW_FAILURE = 5 * MINUTE;

export interface CloudflareFindings {
  check: Check;
  keys?: Map<string, CryptoKey>;
  /** How far this machine's clock is ahead of Cloudflare's. */
  skew?: number;
}

export async function checkCloudflare(
  outbound: Outbound,
  cloudflare: CloudflareSettings | undefined,
): Promise<CloudflareFindings> {
  const { ok, failed } = findings('cloudflare');
  if (!cloudflare) return { check: ok('Off. CF_ACCESS_TEAM and CF_ACCESS_AUD turn it on.') };
  const { origin, pathname } = new URL(cloudflare.certsUrl);
  try {
    const { keys, date = '' } = await fetchKeys(outbound, cloudflare.certsUrl);
    const skew = Date.now() - Date.parse(date);
    const domains = cloudflare.allowedDomains.join(', ') || 'any that Access admits';
    const check = ok(`Signing keys at ${origin}${pathname}: ${keys.size}. Domains allowed: ${domains}.`);
    return { check, keys, skew: Number.isNaN(skew) ? undefined : skew };
  } catch (error) {
    const setting = origin === cloudflare.issuer ? 'CF_ACCESS_TEAM' : 'CF_ACCESS_CERTS_URL';
    const fix = `Check ${setting}, and that this machine may reach that address. Behind a proxy, set HTTPS_PROXY.`;
    return { check: failed(`Cannot fetch the keys from ${origin}${pathname}: ${causeOf(error)}.`, fix) };
  }
}

export function checkClock(reference: string, skew: number | undefined): Check {
  const { ok, warning, failed } = findings('clock');
  if (skew === undefined)
    return ok(`It is ${new Date().toISOString()} here. There was no other clock to compare with.`);
  if (Math.abs(skew) <= SKEW_WARNING) return ok(`This machine's clock agrees with ${reference}'s.`);
  return (Math.abs(skew) > SKEW_FAILURE ? failed : warning)(
    `This machine's clock is ${duration(Math.abs(skew))} ${skew < 0 ? 'behind' : 'ahead of'} ${reference}'s.`,
    'Turn on time synchronisation, for example with: timedatectl set-ntp true',
  );
}

export async function checkMail({ mail, serverUrl }: Settings): Promise<Check> {
  const { ok, failed } = findings('mail');
  if (!mail) return ok('Off. SMTP_HOST or SENDGRID_API_KEY turns it on.');
  const server = `${mail.host}:${mail.port}`;
  const transport = await createTransport(mail, serverUrl);
  try {
    await transport.verify();
    return ok(`${server} accepts the connection${mail.user ? ' and the password' : ''}. No mail was sent.`);
  } catch (error) {
    const { code, responseCode, cause, fix } = failureOf(error);
    if (cause) return failed(`${server} cannot be used (${code}). ${cause}`, fix);
    // Not the server's own words, which may quote what it was sent.
    if (code === 'EAUTH')
      return failed(
        `${server} refuses the user or password (${responseCode || code}).`,
        'Check SMTP_USER and SMTP_PASSWORD, or SENDGRID_API_KEY.',
      );
    return failed(
      `${server} cannot be used: ${causeOf(error).slice(0, 300)}`,
      'Check SMTP_HOST, SMTP_PORT and SMTP_TLS.',
    );
  } finally {
    transport.close();
  }
}

export async function checkProvider(
  outbound: Outbound,
  { serverUrl }: Settings,
  name: 'google' | 'oidc',
  provider: ProviderSettings,
): Promise<Check> {
  const { ok, failed } = findings(name);
  const discovery = await discover(outbound, provider);
  if (discovery.ok)
    return ok(`${provider.issuer} answers. The redirect URI to register there is ${serverUrl}/auth/${name}/callback`);
  return failed(
    `${provider.issuer} cannot be used: ${discovery.detail}.`,
    `Check ${name.toUpperCase()}_ISSUER, and that this machine may reach it. Behind a proxy, set HTTPS_PROXY.`,
  );
}
