import type { Settings } from '../config/settings.ts';
import { utcTime } from '../core/time.ts';
import type { User } from '../core/user.ts';
import type { App } from '../identity/apps/app.ts';
import type { Mailer } from './mailer.ts';

// The mails about a request for access. Like every mail, they are only sent while mail is on.

interface Sender {
  settings: Settings;
  mailer?: Mailer;
}
type Recipient = Pick<User, 'email' | 'name'>;

export function tellAdminsOfRequest(
  { settings, mailer }: Sender,
  admins: Recipient[],
  asker: User,
  app: App,
  reason: string,
): void {
  for (const admin of admins) {
    mailer?.send({
      to: admin.email,
      subject: `${asker.email} asks for ${app.title}`,
      paragraphs: [
        `Hello ${admin.name},`,
        `${asker.name} (${asker.email}) asks for access to ${app.title}.`,
        reason ? `In their own words: “${reason}”` : 'They gave no reason.',
      ],
      action: { label: 'Answer the request', url: `${settings.serverUrl}/admin/apps` },
      footnote: `You get this because you are an admin of ${settings.name}.`,
    });
  }
}

/** Without `grant`, the answer was no. */
export function tellOfAnswer(
  { settings, mailer }: Sender,
  to: Recipient,
  app: App,
  grant?: { expiresAt: number | null },
): void {
  const end = grant?.expiresAt ? `, until ${utcTime(grant.expiresAt)}` : '';
  mailer?.send({
    to: to.email,
    subject: grant ? `You can now open ${app.title}` : `Your request for ${app.title} was declined`,
    paragraphs: [
      `Hello ${to.name},`,
      grant
        ? `An admin has given you access to ${app.title}${end}.`
        : `An admin has declined your request for ${app.title}.`,
    ],
    action: grant
      ? { label: `Open ${app.title}`, url: new URL(app.url).href }
      : { label: 'See your apps', url: `${settings.serverUrl}/dashboard` },
    footnote: `You get this because you asked for access at ${settings.name}.`,
  });
}
