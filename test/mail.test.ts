import test from 'ava';
import { securityMail } from '../server/mail/messages.ts';
import { startGatehouse } from './support/gatehouse.ts';
import { linkIn, startMailbox } from './support/mailbox.ts';

test('a mail arrives as text and HTML', async (t) => {
  const mailbox = await startMailbox(t);
  const { services, url } = await startGatehouse(t, { env: mailbox.env });

  services.mailer.send(securityMail(services.settings, { email: 'ann@example.com', name: 'Ann' }, 'It changed.'));

  const mail = await mailbox.next();
  t.deepEqual(mail.recipients, ['ann@example.com']);
  t.is(linkIn(mail), `${url}/account`);
  t.true(mail.html.includes('<p>It changed.</p>'));
});
