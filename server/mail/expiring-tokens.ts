import type { Settings } from '../config/settings.ts';
import type { Core } from '../core/core.ts';
import { isoTime, MINUTE } from '../core/time.ts';
import { type ExpiryNotice, takeExpiryNotices } from '../identity/tokens/expiry.ts';
import type { Mail, Mailer } from './mailer.ts';

function expiryMail({ name: site, serverUrl }: Settings, { to, tokens }: ExpiryNotice): Mail {
  const sentences = tokens.map(({ token, owner }) => {
    const which =
      owner.kind === 'service'
        ? `The token “${token.name}” of the service account ${owner.email}`
        : `Your token “${token.name}”`;
    const time = isoTime(token.expires_at)?.slice(0, 16).replace('T', ' at ');
    const used = isoTime(token.last_seen_at)?.slice(0, 10);
    return `${which}, for ${token.app ?? site}, expires on ${time} UTC. It was last used on ${used}.`;
  });
  return {
    to: to.email,
    subject: tokens.length > 1 ? `${tokens.length} tokens expire soon at ${site}` : `A token expires soon at ${site}`,
    paragraphs: [`Hello ${to.name},`, ...sentences, 'Whatever uses a token stops then, unless you give it a new one.'],
    action: tokens.some(({ owner }) => owner.kind === 'service')
      ? { label: 'See the service accounts', url: `${serverUrl}/admin/service-accounts` }
      : { label: 'See your tokens', url: `${serverUrl}/tokens` },
    footnote: 'This is the only reminder.',
  };
}

export async function mailExpiryNotices(core: Core, mailer: Mailer): Promise<void> {
  for (const notice of await takeExpiryNotices(core)) mailer.send(expiryMail(core.settings, notice));
}

export function startExpiryMails(core: Core, mailer: Mailer): { close(): Promise<void> } {
  let running: Promise<void> | undefined;
  const run = (): void => {
    running ??= mailExpiryNotices(core, mailer)
      .catch((err: unknown) => core.warnSparingly('expiry mails', { err }, 'cannot look for tokens that expire soon'))
      .finally(() => {
        running = undefined;
      });
  };
  const timer = setInterval(run, MINUTE).unref();
  run();
  return {
    async close() {
      clearInterval(timer);
      await running;
    },
  };
}
