import { normalizeEmail } from '../emails.ts';
import { type MailSettings, SettingsError } from '../settings.ts';
import { host as hostName, isLoopback, oneOf, parsed, wholeNumber } from '../values.ts';
import type { VariableName, Variables } from './variables.ts';

const SMTP_DETAILS: VariableName[] = ['SMTP_PORT', 'SMTP_USER', 'SMTP_PASSWORD', 'SMTP_FROM', 'SMTP_TLS'];

const sender = parsed((value) => {
  const address = /^[^<>\p{Cc}]*<([^<>\s]+)>$/u.exec(value)?.[1] ?? value;
  return normalizeEmail(address) && value;
}, 'must be an address, like gatehouse@example.com or Acme <gatehouse@example.com>.');

export function readMail(variables: Variables, serverUrl: string): MailSettings | undefined {
  if (!variables.isSet('SMTP_HOST') && !variables.isSet('SENDGRID_API_KEY')) {
    // Not checked: they may be another program's, or put there by Kubernetes.
    const stray = SMTP_DETAILS.find(variables.isSet);
    if (stray) variables.warn(`${stray} is set, but mail is off. Set SMTP_HOST or SENDGRID_API_KEY to turn it on.`);
    return undefined;
  }
  if (/^(?:tcp|udp|sctp):\/\//.test(variables.text('SMTP_PORT') ?? '')) {
    throw new SettingsError(
      'SMTP_PORT is an address, as Kubernetes sets it for a service named smtp. Set it to the port number yourself.',
    );
  }
  const host = variables.read('SMTP_HOST', hostName);
  const port = variables.read('SMTP_PORT', wholeNumber(1, 65535)) ?? 587;
  const from = variables.read('SMTP_FROM', sender) ?? `gatehouse@${new URL(serverUrl).hostname}`;
  const chosenTls = variables.read('SMTP_TLS', oneOf(['starttls', 'implicit', 'off']));
  const encrypted = port === 465 ? 'implicit' : 'starttls';
  const apiKey = variables.text('SENDGRID_API_KEY');
  const user = variables.text('SMTP_USER');
  const password = variables.text('SMTP_PASSWORD');

  if (host) {
    if (apiKey) variables.warn('SENDGRID_API_KEY is ignored, because SMTP_HOST is set. Unset one of them.');
    if (Boolean(user) !== Boolean(password)) {
      throw new SettingsError(
        `${user ? 'SMTP_PASSWORD' : 'SMTP_USER'} is missing. Set both SMTP_USER and SMTP_PASSWORD, or neither.`,
      );
    }
    const tls = chosenTls ?? (isLoopback(host) && port !== 465 ? 'off' : encrypted);
    return { host, port, from, tls, ...(user && { user, password }) };
  }
  if (user || password || chosenTls) {
    variables.warn('SMTP_USER, SMTP_PASSWORD and SMTP_TLS do not apply to SENDGRID_API_KEY. Unset them.');
  }
  return { host: 'smtp.sendgrid.net', port, user: 'apikey', password: apiKey, from, tls: encrypted };
}
