import test from 'ava';
import { wordsOf } from '../support/browser.ts';
import { MINUTE, PASSWORD, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { importFile } from '../support/imports.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';
import { startTeam } from '../support/team.ts';

const PROGRESS = '/admin/users/import/invitations';
const THREE = 'a@example.com\nb@example.com\nc@example.com';

async function startWithMail(t) {
  const mailbox = await startMailbox(t);
  const team = await startTeam(t, { env: mailbox.env });
  team.clock.freeze();
  return {
    ...team,
    mailbox,
    progress: async () => wordsOf(await team.admin.get(PROGRESS)),
    /** Lets time pass, and returns how many mails have arrived by then. */
    async after(milliseconds, servers = [team]) {
      await team.services.invitations.wake();
      team.clock.advance(milliseconds);
      await Promise.all(servers.map(({ services }) => services.invitations.wake()));
      return mailbox.messages.length;
    },
  };
}

test("an import's invitations leave one every two seconds, however many replicas there are", async (t) => {
  const team = await startWithMail(t);
  const { admin, after, progress, mailbox, browser } = team;
  const both = [team, await startGatehouse(t, { beside: team })];
  t.is((await importFile(admin, THREE, { invite: 'all' })).location, PROGRESS);
  t.is(await after(SECOND, both), 1);
  t.regex(await progress(), /1 of 3 mailed/);
  t.is(await after(SECOND, both), 2);
  t.is(await after(2 * SECOND, both), 3);
  t.is(await after(MINUTE, both), 3);
  t.regex(await progress(), /3 of 3 mailed/);
  t.deepEqual(mailbox.messages.flatMap((mail) => mail.recipients).sort(), THREE.split('\n'));
  const page = await browser.get(linkIn(mailbox.messages[0]));
  t.is((await browser.submit(page, { password: PASSWORD })).location, '/dashboard');
});

test('an import mails nobody unless asked, and never the deactivated', async (t) => {
  const { admin, after, mailbox } = await startWithMail(t);
  await importFile(admin, 'a@example.com:$apr1$x$y');
  t.is(await after(MINUTE), 0);
  const users = `users:
  b: { email: b@example.com }
  c: { email: c@example.com, password: $6$x$y }
  d: { email: d@example.com, password: $6$x$y, disabled: true }`;
  await importFile(admin, users, { invite: 'lost' });
  await after(MINUTE);
  t.deepEqual(
    mailbox.messages.map((mail) => mail.recipients),
    [['c@example.com']],
  );
});

test('a relay that says "later" pauses the invitations, and one that says "no" is shown', async (t) => {
  const { admin, after, progress, mailbox } = await startWithMail(t);
  mailbox.refuseNext(451, 550);
  await importFile(admin, 'a@example.com\nb@example.com', { invite: 'all' });
  await after(30 * SECOND);
  t.regex(await progress(), /0 of 2 mailed.*code 451\. It will be tried again/);
  t.notRegex(await progress(), /code 550/);
  await after(30 * SECOND);
  t.is(await after(2 * SECOND), 1);
  t.regex(await progress(), /1 of 2 mailed.*code 550\./);
  t.notRegex(await progress(), /token=/);

  await admin.submit(await admin.get(PROGRESS), {}, { action: `${PROGRESS}/retry` });
  t.is(await after(2 * SECOND), 2);
});

test('invitations that wait can be stopped and resumed, and skip whoever is deactivated meanwhile', async (t) => {
  const { admin, after, db } = await startWithMail(t);
  await importFile(admin, THREE, { invite: 'all' });
  t.is(await after(0), 1);
  const stopped = await admin.follow(admin.submit(await admin.get(PROGRESS), {}, { action: `${PROGRESS}/stop` }));
  t.regex(wordsOf(stopped), /Stopped\. 2 invitations will not be mailed/);
  t.is(await after(MINUTE), 1);
  await admin.submit(stopped, {}, { action: `${PROGRESS}/retry` });
  t.is(await after(0), 2);

  await db('users').whereNot({ role: 'admin' }).update({ deactivated_at: 1 });
  t.is(await after(MINUTE), 2);
  t.regex(wordsOf(await admin.get(PROGRESS)), /2 of 2 mailed/);
});

test('with mail off, an import shows its invitations once', async (t) => {
  const { admin, browser } = await startTeam(t);
  const links = [...wordsOf(await importFile(admin, THREE, { invite: 'all' })).matchAll(/(\S+@\S+) (http\S+)/g)];
  t.is(links.length, 3);
  for (const [, email, link] of links) t.true(wordsOf(await browser.get(link)).includes(email));
});
