import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { loadKeys } from '../../server/config/keys.ts';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { bearer } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';
import { startWithProvider } from '../support/provider.ts';

const ALICE = { email: 'alice@example.com', email_verified: true, hd: 'example.com' };

async function askForLink(browser, mailbox, form, email) {
  await browser.submit(await browser.get(form), { email });
  for (;;) {
    const link = linkIn(await mailbox.next());
    if (link.includes(form)) return link;
  }
}

test('one address through Access, Google, a link and a password is one account, whatever its case', async (t) => {
  const mailbox = await startMailbox(t);
  const { newBrowser, edge, arrive, services, emails } = await startWithProvider(t, {
    methods: ['google'],
    cloudflare: true,
    env: mailbox.env,
  });
  const me = async (browser) => (await browser.api('GET', '/auth/me')).json;
  const { id, method } = await me(newBrowser(await edge.headersFor('Alice@Example.com')));
  t.is(method, 'cloudflare');
  t.like(await me((await arrive({ ...ALICE, email: 'ALICE@example.com' })).browser), { id, method: 'google' });

  const [invited, linked, typed] = [newBrowser(), newBrowser(), newBrowser()];
  const { url } = await issuePasswordLink(services, {}, id, 'invitation');
  await invited.submit(await invited.get(url), { password: PASSWORD });
  await linked.submit(await linked.get(await askForLink(linked, mailbox, '/login/email', 'alice@EXAMPLE.COM')));
  t.like(await me(linked), { id, method: 'email' });
  await typed.submit(await typed.get('/login/password'), { email: ' aLiCe@example.com', password: PASSWORD });
  t.like(await me(typed), { id, method: 'password' });
  t.deepEqual(await emails(), [ALICE.email]);
});

test('someone whom only a provider knows is mailed no link', async (t) => {
  const mailbox = await startMailbox(t);
  const { browser, arrive, addUser, db } = await startWithProvider(t, { env: mailbox.env });
  t.is((await arrive(ALICE)).who, ALICE.email);
  const bob = await addUser('bob@example.com');
  await browser.submit(await browser.get('/login/email'), { email: ALICE.email });
  await askForLink(browser, mailbox, '/login/email', bob.email);
  t.deepEqual(await db('links').pluck('user_id'), [bob.id]);
});

test('no session token, personal token or link can be rebuilt from a copy of the database', async (t) => {
  const mailbox = await startMailbox(t);
  const { signedIn, services, env, db, newBrowser } = await startWithProvider(t, { env: mailbox.env, sqlite: true });
  const { user, browser } = await signedIn(ALICE.email);
  const { token } = (await browser.api('POST', '/auth/tokens', { name: 'script' })).json;
  const links = [
    (await issuePasswordLink(services, {}, user.id, 'invitation')).url,
    await askForLink(browser, mailbox, '/login/email', ALICE.email),
    await askForLink(browser, mailbox, '/login/reset', ALICE.email),
  ];
  const trip = new URL((await browser.get('/auth/oidc/login')).location).searchParams;

  const files = readdirSync(env.DATA_DIR).filter((name) => name.startsWith('gatehouse.sqlite'));
  const copy = Buffer.concat(files.map((name) => readFileSync(join(env.DATA_DIR, name))));
  t.true(copy.includes(ALICE.email));
  for (const secret of [
    browser.cookies.get('access_token').split('.')[2],
    loadKeys(services.settings).jwtSecretKey,
    ...[token, ...links].map((text) => text.slice(-64)),
    trip.get('state'),
    trip.get('nonce'),
  ]) {
    t.false(copy.includes(secret));
  }

  const thief = newBrowser();
  const spellings = ({ id, secret_hash: hash }) => [
    `${id}_${hash}`,
    `${id}_${Buffer.from(hash, 'base64url').toString('hex')}`,
  ];
  for (const guess of spellings(await db('tokens').first()))
    t.is(await thief.whoAmI(bearer(`gth_${guess}`)), undefined);
  for (const guess of spellings(await db('links').where({ purpose: 'reset' }).first()))
    t.is((await thief.get(`/login/reset/confirm?token=${guess}`)).status, 410);
  t.is(await thief.whoAmI(bearer((await db('sessions').first()).id)), undefined);
});
