import test from 'ava';
import { linkMail } from '../../server/mail/messages.ts';
import { unescapeHtml } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { createAuthority, linkIn, startMailbox } from '../support/mailbox.ts';
import { runCommand } from '../support/process.ts';

const ANN = { email: 'ann@example.com', name: 'Ann' };
const LINK = `https://auth.example.com/login/email/confirm?token=${'5ec2e7'.repeat(15)}&next=%2Ftokens`;

async function startMailer(t, { env = {}, smtp = {}, instance = undefined } = {}) {
  const mailbox = await startMailbox(t, smtp);
  const gatehouse = await startGatehouse(t, { instance, env: { ...mailbox.env, ...env } });
  const { mailer, settings } = gatehouse.services;
  return {
    ...gatehouse,
    mailbox,
    send: (to = ANN, more = {}) => mailer.send({ ...linkMail(settings, to, 'sign-in', LINK), ...more }),
    failure: () => eventually(() => gatehouse.logs.find(({ msg }) => msg.startsWith('mail could not be sent'))),
  };
}

test('a mail has a text and an HTML part, with the same link and its lifetime', async (t) => {
  const { send, mailbox } = await startMailer(t, { instance: { name: 'Acme tools' } });
  send();
  const mail = await mailbox.next();
  t.like(mail, { subject: 'Sign in to Acme tools', recipients: [ANN.email] });
  t.deepEqual(mail.from.value, [{ name: 'Acme tools', address: 'gatehouse@localhost' }]);
  t.is(linkIn(mail), LINK);
  t.is(unescapeHtml(/href="([^"]*)"/.exec(mail.html)[1]), LINK);
  for (const part of [mail.text, mail.html]) t.regex(part, /Hello Ann,.*works once, for 10 minutes/s);
});

test("names with markup or line breaks stay text in a mail's body and headers", async (t) => {
  const site = 'R&D <b>"tools"</b>, é';
  const { send, mailbox, addUser } = await startMailer(t, { instance: { name: site } });
  const name = '<a href="//evil.test">{{ 7*7 }}</a>\r\nBcc: eve@evil.test\r\n.\r\nhttps://evil.test/';
  send(await addUser(ANN.email, { name }));
  const mail = await mailbox.next();
  t.like(mail, { subject: `Sign in to ${site}`, from: { value: [{ name: site }] } });
  t.true(mail.text.startsWith(`Hello ${name.replaceAll('\r\n', ' ')},\n`));
  t.is(linkIn(mail), LINK);
  t.is(mail.html.match(/<a |<b>/g).length, 1);
  t.notRegex(JSON.stringify(mail.headerLines), /evil/);

  send({ ...ANN, name }, { subject: 'Hi\r\nBcc: eve@evil.test' });
  const unchecked = await mailbox.next();
  t.deepEqual(unchecked.recipients, [ANN.email]);
  t.false(unchecked.headers.has('bcc'));
  t.is(linkIn(unchecked), LINK);
});

for (const [from, name] of [
  ['Acme <id@example.com>', 'Acme'],
  ['Acme, Inc: sign-in (do not reply) <id@example.com>', 'Acme, Inc: sign-in (do not reply)'],
  ['"Acme, Inc" <id@example.com>', 'Acme, Inc'],
  ['<id@example.com>', 'Gatehouse'],
]) {
  test(`SMTP_FROM=${from} is one sender`, async (t) => {
    const { send, mailbox } = await startMailer(t, { env: { SMTP_FROM: from } });
    send();
    t.deepEqual((await mailbox.next()).from.value, [{ name, address: 'id@example.com' }]);
  });
}

test('a temporary failure is retried', async (t) => {
  const { send, mailbox, logs } = await startMailer(t);
  mailbox.refuseNext(451);
  send();
  t.is(linkIn(await mailbox.next()), LINK);
  t.false(logs.some(({ level }) => level === 'error'));
});

test('a final refusal is logged, without the link that the server quoted', async (t) => {
  const { send, mailbox, logs, failure } = await startMailer(t);
  mailbox.refuseNext(550);
  send();
  t.like(await failure(), { level: 'error', to: ANN.email, responseCode: 550 });
  t.deepEqual(mailbox.messages, []);
  t.notRegex(JSON.stringify(logs), /5ec2e7/);
});

test("a flood of mail to one person does not crowd out another's", async (t) => {
  const { send, mailbox, logs } = await startMailer(t);
  for (let count = 0; count < 1000; count++) send();
  send({ email: 'bob@example.com', name: 'Bob' });
  await eventually(() => mailbox.messages.length === 21);
  t.true(mailbox.messages.some(({ recipients }) => recipients[0] === 'bob@example.com'));
  t.false(logs.some(({ to }) => to === 'bob@example.com'));
});

test('stopping waits for no retry, and logs the mail that is lost', async (t) => {
  const { send, mailbox, server, failure } = await startMailer(t);
  mailbox.refuseNext(451);
  send();
  await server.close();
  t.like(await failure(), { responseCode: 451 });
});

test('the SMTP user and password are sent, and a wrong one is logged without showing it', async (t) => {
  const smtp = {
    authOptional: false,
    allowInsecureAuth: true,
    onAuth: ({ username, password }, _session, done) =>
      username === 'gate' && password === 'right' ? done(null, { user: username }) : done(new Error('No')),
  };
  const good = await startMailer(t, { smtp, env: { SMTP_USER: 'gate', SMTP_PASSWORD: 'right' } });
  good.send();
  t.truthy(await good.mailbox.next());

  const bad = await startMailer(t, { smtp, env: { SMTP_USER: 'gate', SMTP_PASSWORD: 'mistyped' } });
  bad.send();
  t.like(await bad.failure(), { code: 'EAUTH' });
  t.notRegex(JSON.stringify(bad.logs), /mistyped/);
});

test('where TLS is required, nothing is sent to a server without it', async (t) => {
  const { send, mailbox, failure } = await startMailer(t, { env: { SMTP_TLS: 'starttls' } });
  send();
  t.like(await failure(), { code: 'ETLS' });
  t.deepEqual(mailbox.messages, []);
});

for (const [url, greeting] of [
  ['https://auth.example.com:8443', 'auth.example.com'],
  ['https://bücher.example', 'xn--bcher-kva.example'],
  ['http://192.0.2.7:3000', '[192.0.2.7]'],
  ['http://[2001:db8::7]', '[ipv6:2001:db8::7]'],
]) {
  test(`with SERVER_URL=${url}, mail greets as ${greeting}`, async (t) => {
    const { send, mailbox } = await startMailer(t, { env: { SERVER_URL: url, SMTP_FROM: 'id@example.com' } });
    send();
    t.is((await mailbox.next()).greeting, greeting);
  });
}

test('a mail tells SendGrid to leave its links alone', async (t) => {
  const { send, mailbox } = await startMailer(t);
  send();
  const { filters } = JSON.parse((await mailbox.next()).headers.get('x-smtpapi'));
  t.deepEqual(filters.clicktrack.settings, { enable: 0, enable_text: false });
});

async function doctorOnMail(t, env) {
  const { stdout } = await runCommand(t, ['doctor', '--json'], { env });
  const { status, detail, fix } = JSON.parse(stdout).checks.find(({ name }) => name === 'mail');
  return `${status}: ${detail} ${fix}`;
}

for (const tls of ['starttls', 'implicit']) {
  test(`${tls}: a private authority is named as the fault, and trusted through NODE_EXTRA_CA_CERTS`, async (t) => {
    const { authority, issue } = createAuthority(t);
    const smtp = { ...issue(), secure: tls === 'implicit' };
    const { send, mailbox, failure, env, addUser, server, logs } = await startMailer(t, {
      smtp,
      env: { SMTP_TLS: tls },
    });
    await addUser(ANN.email);
    send();
    const { code, cause, fix } = await failure();
    t.is(code, 'UNABLE_TO_VERIFY_LEAF_SIGNATURE');
    t.regex(`${cause} ${fix}`, /certificate is not signed by a trusted authority.*NODE_EXTRA_CA_CERTS/);
    await server.close();
    t.like(
      logs.find(({ level }) => level === 'error'),
      { msg: 'mail could not be sent', code, cause },
    );
    t.regex(await doctorOnMail(t, env), /^failed: .*trusted authority.*NODE_EXTRA_CA_CERTS/);
    t.deepEqual(mailbox.messages, []);

    await runCommand(t, ['users', 'reset-second-factor', ANN.email], {
      env: { ...env, NODE_EXTRA_CA_CERTS: authority },
    });
    t.like(await mailbox.next(), { recipients: [ANN.email], secure: true, greeting: 'localhost' });
  });
}

test('a trusted certificate for another host is refused, and the doctor says so', async (t) => {
  const { authority, issue } = createAuthority(t);
  const { env } = await startMailer(t, { smtp: issue('DNS:mail.example.com'), env: { SMTP_TLS: 'starttls' } });
  t.regex(await doctorOnMail(t, { ...env, NODE_EXTRA_CA_CERTS: authority }), /^failed: .*another host name.*SMTP_HOST/);
});

test('an expired certificate is named', async (t) => {
  // The certificate that smtp-server comes with has expired.
  const smtp = { disabledCommands: [] };
  const { send, failure } = await startMailer(t, { smtp, env: { SMTP_TLS: 'starttls' } });
  send();
  const { code, cause } = await failure();
  t.is(code, 'CERT_HAS_EXPIRED');
  t.regex(cause, /certificate has expired/);
});

test('implicit TLS to a port that speaks plain SMTP points at SMTP_TLS', async (t) => {
  const { send, failure } = await startMailer(t, { env: { SMTP_TLS: 'implicit' } });
  send();
  t.regex((await failure()).fix, /SMTP_TLS/);
});

test('many mails that wait for their next try cause no warning of a leak', async (t) => {
  const warnings = [];
  const note = ({ message }) => /abort listeners/.test(message) && warnings.push(message);
  process.on('warning', note);
  t.teardown(() => process.off('warning', note));
  const { send, mailbox } = await startMailer(t, { smtp: { onRcptTo: refuseForNow } });
  let refused = 0;
  function refuseForNow(_address, _session, done) {
    refused++;
    done(Object.assign(new Error('Try later'), { responseCode: 451 }));
  }
  for (let number = 0; number < 20; number++) send({ ...ANN, email: `ann${number}@example.com` });
  await eventually(() => refused >= 20);
  t.deepEqual([warnings, mailbox.messages], [[], []]);
});
