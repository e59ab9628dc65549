import test from 'ava';
import { wordsOf } from '../support/browser.ts';
import { DAY, HOUR, MINUTE } from '../support/gatehouse.ts';
import { startTeam } from '../support/team.ts';

/** What the page says first: all that stands above the chart. */
const verdict = async (admin) => wordsOf(await admin.get('/admin/status')).split('Sign-ins in the last')[0];

test('the status page says which methods are on, and shows no secret', async (t) => {
  const env = { GOOGLE_CLIENT_ID: 'id', GOOGLE_CLIENT_SECRET: 'hush-1', SMTP_HOST: '127.0.0.1' };
  const { admin } = await startTeam(t, { env: { ...env, SMTP_USER: 'mailer', SMTP_PASSWORD: 'hush-2' } });
  const page = await admin.get('/admin/status');
  t.regex(wordsOf(page), /No problems seen/);
  t.deepEqual(
    [...wordsOf(page).matchAll(/ (On|Off)(?= )/g)].map(([, state]) => state),
    ['Off', 'On', 'On', 'On', 'On', 'Off'],
  );
  t.notRegex(page.text, /hush/);
});

test('it says that passkeys are off where no browser would use them', async (t) => {
  const { admin } = await startTeam(t, { env: { SERVER_URL: 'http://auth.example.test' } });
  t.regex(wordsOf(await admin.get('/admin/status')), /Passkey Set SERVER_URL to an https address with a host name Off/);
});

test('it says when only half of Access is configured', async (t) => {
  const { admin } = await startTeam(t, { cloudflare: true, env: { CF_ACCESS_AUD: '' } });
  t.regex(await verdict(admin), /CF_ACCESS_TEAM is set but CF_ACCESS_AUD is not/);
});

test('it says when no assertion has arrived, and then when the keys were fetched', async (t) => {
  const { admin, browser, edge, clock } = await startTeam(t, { cloudflare: true });
  t.regex(await verdict(admin), /No assertion has arrived/);
  t.is(edge.fetches, 0);
  const headers = await edge.headersFor('alice@example.com');
  await browser.whoAmI(headers);
  clock.advance(3 * MINUTE);
  const words = wordsOf(await admin.get('/admin/status', headers));
  t.regex(words, /No problems seen.* 1 in use, fetched 3 minutes ago This request Carries an assertion/);
});

test('it explains a rejection until it is an hour old and Access has signed someone in since', async (t) => {
  const { admin, browser, edge, clock } = await startTeam(t, { cloudflare: true });
  const wrong = await edge.headersFor('alice@example.com', { aud: ['<i>other'] });
  await browser.whoAmI(wrong);
  t.regex(await verdict(admin), /An assertion was rejected just now\. Its audience is <i>other, but CF_ACCESS_AUD/);
  clock.advance(2 * HOUR);
  t.regex(await verdict(admin), /An assertion was rejected 2 hours ago/);

  await browser.whoAmI(await edge.headersFor('alice@example.com'));
  const page = await admin.get('/admin/status');
  t.regex(wordsOf(page), /No problems seen.* wrong_audience/);
  t.false(page.text.includes(wrong['cf-access-jwt-assertion']));
});

test('it says when the keys cannot be fetched', async (t) => {
  const { admin, browser, edge } = await startTeam(t, { cloudflare: true });
  edge.answer = (res) => res.writeHead(502).end();
  await browser.whoAmI(await edge.headersFor('alice@example.com'));
  t.regex(await verdict(admin), /keys cannot be fetched: the answer was HTTP 502\. .* Access signs nobody in/);
});

test('it points at refusals by the allowlist, but not at a mistyped password', async (t) => {
  const { admin, browser, edge } = await startTeam(t, { cloudflare: true, instance: { allowed_domains: 'acme.test' } });
  for (const name of ['alice', 'bob']) await browser.whoAmI(await edge.headersFor(`${name}@example.com`));
  await browser.submit(await browser.get('/login/password'), { email: 'root@example.com', password: 'no' });
  const words = await verdict(admin);
  t.regex(words, /Cloudflare Access: 2 sign-ins refused in the last hour\. The domain of their address/);
  t.notRegex(words, /The password was wrong/);
  t.regex(wordsOf(await admin.get('/admin/status')), /Password The password was wrong 1/);
});

test('the chart stacks sign-ins by method, for each of the last 30 days', async (t) => {
  const { admin, root, db, clock, signIn, writeAudit } = await startTeam(t);
  const today = Date.parse('2100-03-30T00:00:00Z');
  clock.advance(today + HOUR - clock.now());
  await signIn(root.email, admin);
  await db('audit').delete();
  await writeAudit([
    { at: today - 29 * DAY - 1, method: 'google' },
    { at: today - 29 * DAY, method: 'cloudflare' },
    ...['cloudflare', 'cloudflare', 'cloudflare', 'password'].map((method) => ({ at: today, method })),
    { at: today, action: 'sign_out' },
  ]);
  const { text } = await admin.get('/admin/status');
  t.deepEqual(
    [...text.matchAll(/ y="(.*?)" width="7" height="(.*?)"><title>(.*?)</g)].map((match) => match.slice(1)),
    [
      ['75', '25', '2100-03-01, Cloudflare Access: 1'],
      ['25', '75', '2100-03-30, Cloudflare Access: 3'],
      ['0', '25', '2100-03-30, Password: 1'],
    ],
  );
});
