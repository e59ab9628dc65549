import { setMaxListeners } from 'node:events';
import { isIPv4 } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Transporter } from 'nodemailer';
import nunjucks from 'nunjucks';
import pLimit from 'p-limit';
import { isMailedAsWritten, isServiceAddress } from '../config/emails.ts';
import { VIEWS_DIR } from '../config/package.ts';
import type { MailSettings, Settings } from '../config/settings.ts';
import type { Logger } from '../core/log.ts';
import { cleanName } from '../core/text.ts';
import { failureOf, type MailFailure } from './failures.ts';

const RETRY_AFTER_MS = [1000, 10_000, 60_000, 240_000];
const MAX_UNSENT = 1000;
/** So that one person, who can have themselves mailed at will, cannot crowd out the others. */
const MAX_UNSENT_TO_ONE = 20;
const CLOSING_MS = 2000;
/** SendGrid would pass each link, secret and all, through its own site. Sent to every server, which may relay to it. */
const NO_CLICK_TRACKING = JSON.stringify({ filters: { clicktrack: { settings: { enable: 0, enable_text: false } } } });

/** All of it is plain text: the templates escape it for the HTML part. */
export interface Mail {
  to: string;
  subject: string;
  paragraphs: string[];
  action?: { label: string; url: string };
  footnote?: string;
}

export interface Mailer {
  /** Returns at once. The mail leaves after the reply, so no reply's timing depends on it. */
  send(mail: Mail): void;
  /** One try, for a caller with a queue of its own, who has checked `isMailedAsWritten`. Undefined if it left. */
  sendOnce(mail: Mail): Promise<MailFailure | undefined>;
  close(): Promise<void>;
}

/** The name for EHLO, as RFC 5321 writes it. Nodemailer's own is often `[127.0.0.1]`, which Google's relay refuses. */
function greetingName(serverUrl: string): string {
  const { hostname } = new URL(serverUrl);
  if (hostname.startsWith('[')) return `[IPv6:${hostname.slice(1)}`;
  return isIPv4(hostname) ? `[${hostname}]` : hostname.replace(/\.$/, '');
}

export async function createTransport(
  { host, port, user, password, tls }: MailSettings,
  serverUrl: string,
): Promise<Transporter> {
  const nodemailer = await import('nodemailer');
  return nodemailer.createTransport({
    host,
    port,
    name: greetingName(serverUrl),
    secure: tls === 'implicit',
    requireTLS: tls === 'starttls',
    ignoreTLS: tls === 'off',
    auth: user ? { user, pass: password } : undefined,
    connectionTimeout: 10_000,
    greetingTimeout: 10_000,
    socketTimeout: 30_000,
    disableFileAccess: true,
    disableUrlAccess: true,
  });
}

/** Given as one string, a name with a comma or a colon in it would be read as a list of senders. */
function sender(from: string, siteName: string): { name: string; address: string } {
  const [, name = '', address = from] = /^(.*)<(.*)>$/.exec(from) ?? [];
  return { name: name.trim().replace(/^"(.*)"$/, '$1') || siteName, address };
}

export function createMailer(settings: MailSettings, { name: siteName, serverUrl }: Settings, log: Logger): Mailer {
  const templates = (autoescape: boolean): nunjucks.Environment =>
    new nunjucks.Environment(new nunjucks.FileSystemLoader(VIEWS_DIR), { autoescape, trimBlocks: true });
  const [html, text] = [templates(true), templates(false)];
  const sending = pLimit(4);
  const unsent = new Map<Promise<void>, string>();
  const closing = new AbortController();
  setMaxListeners(MAX_UNSENT, closing.signal);
  let transport: Promise<Transporter> | undefined;

  async function attempt(mail: Mail): Promise<void> {
    // A line break in someone's words could pass a line of theirs off as the link.
    const content = { ...mail, paragraphs: mail.paragraphs.map(cleanName), site: siteName };
    transport ??= createTransport(settings, serverUrl);
    await (await transport).sendMail({
      from: sender(settings.from, siteName),
      to: { name: '', address: mail.to },
      subject: mail.subject,
      text: text.render('mail/message.txt.njk', content),
      html: html.render('mail/message.html.njk', content),
      // Unless it is marked as prepared, nodemailer turns the JSON into encoded words.
      headers: { 'Auto-Submitted': 'auto-generated', 'X-SMTPAPI': { prepared: true, value: NO_CLICK_TRACKING } },
    });
  }

  async function deliver(mail: Mail): Promise<void> {
    for (const delay of [...RETRY_AFTER_MS, undefined]) {
      try {
        return await sending(attempt, mail);
      } catch (error) {
        const failure = { to: mail.to, subject: mail.subject, ...failureOf(error) };
        // This kind seldom passes by itself, so the operator hears of it before the retries are over.
        if (failure.cause && delay === RETRY_AFTER_MS[0])
          log.warn(failure, 'mail could not be sent yet, and will be tried again');
        const retry =
          delay !== undefined &&
          failure.responseCode < 500 &&
          (await sleep(delay, true, { signal: closing.signal, ref: false }).catch(() => false));
        if (!retry) return log.error(failure, 'mail could not be sent');
      }
    }
  }

  return {
    send(mail) {
      if (isServiceAddress(mail.to)) return;
      if (!isMailedAsWritten(mail.to))
        return log.error(
          { to: mail.to },
          'mail could not be sent: it would go to another domain than the address names',
        );
      const toSame = [...unsent.values()].filter((to) => to === mail.to).length;
      if (unsent.size >= MAX_UNSENT || toSame >= MAX_UNSENT_TO_ONE)
        return log.error({ to: mail.to }, 'mail could not be sent: too much is waiting');
      const delivery: Promise<void> = sleep(0)
        .then(() => deliver(mail))
        .finally(() => unsent.delete(delivery));
      unsent.set(delivery, mail.to);
    },
    async sendOnce(mail) {
      try {
        await sending(attempt, mail);
        return undefined;
      } catch (error) {
        const failure = failureOf(error);
        log.warn({ to: mail.to, subject: mail.subject, ...failure }, 'mail could not be sent');
        return failure;
      }
    },
    async close() {
      closing.abort();
      await Promise.race([Promise.all(unsent.keys()), sleep(CLOSING_MS, undefined, { ref: false })]);
    },
  };
}
