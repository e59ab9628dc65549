import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { simpleParser } from 'mailparser';
import { SMTPServer } from 'smtp-server';
import { eventually } from './loopback.ts';
import { temporaryFolder } from './workspace.ts';

/**
 * A real SMTP server on loopback. Spread `env` into a Gatehouse's settings; `messages` then fills with parsed mail,
 * each with the envelope's `recipients`, the sender's `greeting`, and whether it came `secure`. `options` go to smtp-server.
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
      const recipients = session.envelope.rcptTo.map(({ address }) => address);
      messages.push({ ...mail, recipients, greeting: session.hostNameAppearsAs, secure: session.secure });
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

/** A private authority in the file `authority`, and smtp-server's options for certificates that it has signed. */
export function createAuthority(t) {
  const cwd = temporaryFolder(t);
  const openssl = (args) => execFileSync('openssl', args.split(' '), { cwd, stdio: 'pipe' });
  const newKey = '-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes';
  openssl(`req -x509 ${newKey} -keyout ca.key -out ca.pem -subj /CN=Authority -days 2`);
  return {
    authority: join(cwd, 'ca.pem'),
    issue(name = 'IP:127.0.0.1') {
      const leaf = `-subj /CN=Mail -addext subjectAltName=${name} -addext basicConstraints=CA:FALSE`;
      openssl(`req -x509 ${newKey} -keyout mail.key -out mail.pem -CA ca.pem -CAkey ca.key ${leaf} -days 1`);
      const [key, cert] = ['mail.key', 'mail.pem'].map((file) => readFileSync(join(cwd, file)));
      return { key, cert, disabledCommands: [] };
    },
  };
}
