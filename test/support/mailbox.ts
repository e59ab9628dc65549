import { once } from 'node:events';
import { simpleParser } from 'mailparser';
import { SMTPServer } from 'smtp-server';
import { eventually } from './loopback.ts';

/**
 * A real SMTP server on loopback. Spread `env` into a Gatehouse's settings; `messages` then fills with parsed mail,
 * each with the envelope's `recipients`. `options` go to smtp-server.
 */
export async function startMailbox(t, options = {}) {
  const messages = [];
  const refusals = [];
  const server = new SMTPServer({
    authOptional: true,
    disabledCommands: ['STARTTLS'],
    disableReverseLookup: true,
    closeTimeout: 100,
    async onData(stream, session, done) {
      const mail = await simpleParser(stream);
      const responseCode = refusals.shift();
      // Like a real spam filter, a refusal quotes what it did not like.
      if (responseCode) return done(Object.assign(new Error(`Refused: ${linkIn(mail)}`), { responseCode }));
      messages.push({ ...mail, recipients: session.envelope.rcptTo.map(({ address }) => address) });
      done();
    },
    ...options,
  });
  // A sender that hangs up is the sender's test's business.
  server.on('error', () => {});
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => new Promise((resolve) => server.close(resolve)));

  let read = 0;
  return {
    env: { SMTP_HOST: '127.0.0.1', SMTP_PORT: String(server.server.address().port) },
    messages,
    /** Waits for the oldest mail that has not been read yet. */
    next() {
      const index = read++;
      return eventually(() => messages[index], `mail number ${index + 1}`);
    },
    /** Answers the next mails with these SMTP codes, one each. */
    refuseNext: (...codes) => refusals.push(...codes),
  };
}

/** The link that a mail's text part offers, on a line of its own. */
export function linkIn(mail) {
  return /^https?:\/\/\S+$/m.exec(mail.text)?.[0];
}
