import test from 'ava';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { wordsOf } from '../support/browser.ts';
import { MINUTE, SECOND, startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';

const ALICE = 'alice@example.com';
const from = (address) => ({ 'x-forwarded-for': address });

async function startWithMail(t, { env = {}, ...options } = {}) {
  const mailbox = await startMailbox(t);
  const gatehouse = await startGatehouse(t, { ...options, env: { ...mailbox.env, ...env } });
  const { browser } = gatehouse;
  const forms = { email: await browser.get('/login/email'), reset: await browser.get('/login/reset') };
  const ask = (email, { form = 'email', headers = {} } = {}) => browser.submit(forms[form], { email }, { headers });
  return { ...gatehouse, mailbox, ask };
}

for (const form of ['email', 'reset']) {
  test(`/login/${form} answers everyone alike, and mails only the invited and those with a password`, async (t) => {
    const { ask, addUser, services, mailbox, newBrowser, edge, db, emails, audit } = await startWithMail(t, {
      cloudflare: true,
    });
    await newBrowser().get('/dashboard', await edge.headersFor('access@example.com'));
    await updateUser(services, {}, (await addUser('gone@example.com')).id, { active: false });
    await addUser('invited@example.com', { password: false });
    const { id } = await addUser('password@example.com');
    await services.db.write(async (tx) => tx('users').where({ id }).update({ invited_at: null }));

    const replies = [];
    for (const name of ['nobody', 'access', 'gone', 'invited', 'password']) {
      const { status, text, headers } = await ask(` ${name.toUpperCase()}@example.com `, { form });
      replies.push({ status, text: text.replace(`${name}@`, '@'), headers: Object.keys(headers) });
    }
    t.is(replies[0].status, 200);
    for (const reply of replies) t.deepEqual(reply, replies[0]);

    const mails = [await mailbox.next(), await mailbox.next()];
    t.deepEqual(mails.flatMap(({ recipients }) => recipients).sort(), ['invited@example.com', 'password@example.com']);
    t.is((await db('links')).length, 2);
    t.false((await emails()).includes('nobody@example.com'));
    t.deepEqual(
      (await audit('sign_in.refused')).map(({ target, detail }) => [target, detail.reason]),
      [
        [null, 'no_account'],
        ['access@example.com', 'not_invited'],
        ['gone@example.com', 'deactivated'],
      ],
    );
  });
}

test('someone whom only Access knows may ask for links once an admin has invited them', async (t) => {
  const { ask, services, mailbox, newBrowser, edge } = await startWithMail(t, { cloudflare: true });
  const { json } = await newBrowser().api('GET', '/auth/me', undefined, await edge.headersFor(ALICE));
  await issuePasswordLink(services, {}, json.id, 'invitation');
  await ask(ALICE);
  t.deepEqual((await mailbox.next()).recipients, [ALICE]);
});

test('the reply does not wait for the account to be looked up, and a failure after it is logged', async (t) => {
  const { ask, addUser, services, logs, db } = await startWithMail(t);
  await addUser(ALICE);
  const { write } = services.db;
  let fail: (error: Error) => void;
  // The first write counts the request. The next, which would look the account up, hangs.
  services.db.write = (work) => {
    services.db.write = () =>
      new Promise((_resolve, reject) => {
        fail = reject;
      });
    return write(work);
  };
  let lookups = 0;
  db.on('query', ({ sql }) => {
    lookups += Number(sql.includes('users'));
  });

  t.is((await ask(ALICE)).status, 200);
  t.is(lookups, 0);
  await eventually(() => fail);
  services.db.write = write;
  fail(new Error('the disk is full'));
  await eventually(() => logs.some(({ msg }) => msg === 'a link could not be issued'));
});

test('an address can be typed 5 times in 15 minutes, on either form, from anywhere, account or not', async (t) => {
  const { ask, addUser, clock, db, mailbox } = await startWithMail(t);
  await addUser(ALICE);
  for (const email of [ALICE, 'nobody@example.com']) {
    const replies = await Promise.all(
      Array.from({ length: 7 }, (_, n) =>
        ask(n % 2 ? email : email.toUpperCase(), { form: n % 3 ? 'email' : 'reset', headers: from(`203.0.113.${n}`) }),
      ),
    );
    t.deepEqual(replies.map(({ status }) => status).sort(), [200, 200, 200, 200, 200, 429, 429]);
    const refused = replies.find(({ status }) => status === 429);
    t.regex(wordsOf(refused), /Too many requests for mail\. Try again in 15 minutes\./);
    t.true(Number(refused.headers['retry-after']) > 800);
  }
  await eventually(() => mailbox.messages.length === 5);
  t.is((await db('links')).length, 5);

  clock.advance(15 * MINUTE - 50 * SECOND);
  t.is((await ask(ALICE)).status, 429);
  clock.advance(50 * SECOND);
  t.is((await ask(ALICE)).status, 200);
});

test('one network can ask 100 times in 15 minutes, and after that adds no rows', async (t) => {
  const { ask, db } = await startWithMail(t);
  const askFrom = async (address, n) => (await ask(`p${n}@example.com`, { headers: from(address) })).status;
  for (let n = 1; n <= 100; n++) t.is(await askFrom(`2001:db8::${n}`, n), 200);
  const rows = (await db('rate_limits')).length;
  t.is(await askFrom('2001:db8::ffff', 101), 429);
  t.is((await db('rate_limits')).length, rows);
  t.is(await askFrom('2001:db8:1::1', 101), 200);
});

test('what is no address is refused beside the field, kept as text, and not counted', async (t) => {
  const { ask, db } = await startWithMail(t);
  const longest = `${'a'.repeat(242)}@example.com`;
  for (const email of ['', '"><b>alice', `${ALICE}\r\nBcc: eve@evil.test`, `${ALICE},eve@evil.test`, `a${longest}`]) {
    const page = await ask(email);
    t.is(page.status, 400);
    t.regex(page.text, /class="field-error"[^>]*>Enter an email address/);
    t.false(page.text.includes('<b>'));
  }
  t.deepEqual(await db('rate_limits'), []);
  t.is((await ask(longest)).status, 200);
});

test('a forged Host or X-Forwarded-Host never shows in a mail', async (t) => {
  const { ask, addUser, mailbox } = await startWithMail(t, { env: { SERVER_URL: 'https://auth.example.com' } });
  await addUser(ALICE);
  const forged = {
    host: 'evil.test',
    origin: 'http://evil.test',
    'x-forwarded-host': 'evil.test',
    forwarded: 'host=evil.test',
  };
  for (const form of ['email', 'reset']) {
    await ask(ALICE, { form, headers: forged });
    const mail = await mailbox.next();
    t.true(linkIn(mail).startsWith(`https://auth.example.com/login/${form}/confirm?token=`));
    t.notRegex(JSON.stringify([mail.text, mail.html, mail.headerLines]), /evil/);
  }
});
