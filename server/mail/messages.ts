import type { Settings } from '../config/settings.ts';
import type { User } from '../core/user.ts';
import { LINKS, type LinkPurpose } from '../identity/links/links.ts';
import type { Mail, Mailer } from './mailer.ts';

type Recipient = Pick<User, 'email' | 'name'>;

export function linkMail({ name: site }: Settings, to: Recipient, purpose: LinkPurpose, url: string): Mail {
  const { subject, reason, label } = {
    'sign-in': { subject: `Sign in to ${site}`, reason: `Here is your link to sign in to ${site}.`, label: 'Sign in' },
    reset: {
      subject: `Reset your password for ${site}`,
      reason: `Here is your link to choose a new password for ${site}.`,
      label: 'Choose a new password',
    },
    invitation: {
      subject: `You are invited to ${site}`,
      reason: `An admin has invited you to ${site}. Choose a passkey or a password to get started.`,
      label: 'Accept the invitation',
    },
  }[purpose];
  return {
    to: to.email,
    subject,
    paragraphs: [`Hello ${to.name},`, reason],
    action: { label, url },
    footnote: `The link works once, for ${LINKS[purpose].lasts}. If you did not expect it, you can ignore this mail.`,
  };
}

/** Tells someone that the way they sign in has changed. `what` is one whole sentence. */
export function securityMail({ name: site, serverUrl }: Settings, to: Recipient, what: string): Mail {
  return {
    to: to.email,
    subject: `A change to how you sign in to ${site}`,
    paragraphs: [`Hello ${to.name},`, what],
    action: { label: 'Review your account', url: `${serverUrl}/account` },
    footnote: 'If you did not expect this, tell an admin at once.',
  };
}

export function tellOwner(
  services: { settings: Settings; mailer?: Mailer },
  owner: Pick<User, 'email' | 'name'>,
  what: string,
): void {
  services.mailer?.send(securityMail(services.settings, owner, what));
}

/** Tells both addresses, if the change was one of address. The old one may be the only one that its owner reads. */
export function tellOfNewAddress(
  { settings, mailer }: { settings: Settings; mailer?: Mailer },
  { user, formerEmail }: { user: User; formerEmail?: string },
): void {
  if (formerEmail === undefined) return;
  const what = `An admin has changed the address of your account from ${formerEmail} to ${user.email}. You are signed out everywhere, and sign in with the new address from now on.`;
  for (const email of [formerEmail, user.email]) mailer?.send(securityMail(settings, { ...user, email }, what));
}
