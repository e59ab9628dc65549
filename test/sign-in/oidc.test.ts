import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { providersOf } from '../../server/sign-in/oidc/claims.ts';
import { wordsOf } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { startMailbox } from '../support/mailbox.ts';
import { startWithProvider } from '../support/provider.ts';
import { freshEnv } from '../support/workspace.ts';

const ALICE = { email: 'alice@example.com', email_verified: true, hd: 'example.com' };

for (const method of ['google', 'oidc']) {
  test(`${method}: a newcomer from an allowed domain becomes an analyst, and arrives at next`, async (t) => {
    const { arrive, audit, db, url, provider } = await startWithProvider(t, { methods: [method] });
    t.deepEqual(provider.requests, []);
    const next = '/dashboard?a=1&b=%2F%20c';

    const { browser, page } = await arrive(
      { ...ALICE, email: 'Alice@Example.com', name: 'Alice <b>\r\nAdams' },
      { query: `?next=${encodeURIComponent(next)}` },
    );

    t.like(page, { status: 200, url: url + next });
    t.like((await browser.api('GET', '/auth/me')).json, {
      email: 'alice@example.com',
      name: 'Alice <b> Adams',
      role: 'analyst',
      method,
    });
    t.like(await audit(), [
      { action: 'user.created' },
      { action: 'provider.linked', detail: { issuer: provider.issuer, subject: 'subject-1' } },
      { action: 'sign_in', method },
    ]);
    t.like(await db('users').first(), { invited_at: null });
  });

  test(`${method}: a provider that is off has no routes`, async (t) => {
    const { browser } = await startWithProvider(t, { methods: [method === 'oidc' ? 'google' : 'oidc'] });
    t.is((await browser.get(`/auth/${method}/login`)).status, 404);
    t.is((await browser.get(`/auth/${method}/callback?state=a&code=b`)).status, 404);
  });
}

const TRUST = { OIDC_TRUST_EMAIL: 'true' };
for (const [title, setup, admitted, refused] of [
  [
    'a provider vouches by email_verified',
    {},
    [{ email_verified: true }, { email_verified: 'true' }],
    [{}, { email_verified: false }, { email_verified: 'false' }, { email_verified: 1 }, { email_verified: null }],
  ],
  [
    'OIDC_TRUST_EMAIL takes an unmarked address, but not one marked unverified',
    { env: TRUST },
    [{}],
    [{ email_verified: false }, { email_verified: 'false' }, { xms_edov: false }, { xms_edov: 'false' }],
  ],
  [
    'Entra vouches by xms_edov, and one no outweighs a yes',
    {},
    [{ xms_edov: true }],
    [{ xms_edov: false }, { xms_edov: false, email_verified: true }, { xms_edov: true, email_verified: false }],
  ],
  [
    'Google vouches for verified Gmail and Workspace addresses only',
    { methods: ['google'], env: TRUST },
    [
      { email_verified: true, hd: 'example.com' },
      { email: 'bob@GMail.com', email_verified: true },
    ],
    [
      { email_verified: true },
      { email_verified: true, hd: '' },
      { email_verified: false, hd: 'example.com' },
      { hd: 'example.com' },
      { hd: 'example.com', xms_edov: true },
      { email: 'eve@gmail.com', email_verified: false },
    ],
  ],
  [
    "OIDC_ISSUER pointed at Google keeps Google's rule",
    { methods: ['oidc', 'google'], env: TRUST },
    [{ email_verified: true, hd: 'example.com' }],
    [{ email_verified: true }, { hd: 'example.com' }],
  ],
  [
    'what is no address is vouched for by nobody',
    {},
    [],
    [undefined, '', 'alice', 'a@evil.test@example.com', ['alice@example.com']].map((email) => ({ ...ALICE, email })),
  ],
]) {
  test(title, async (t) => {
    const { arrive, emails, addUser, db } = await startWithProvider(t, setup);
    await addUser('known@example.com');
    for (const claims of refused) {
      for (const email of ['known@example.com', 'new@example.com']) {
        const { page, who } = await arrive({ email, ...claims });
        t.is(who, undefined, JSON.stringify(claims));
        t.regex(wordsOf(page), /no verified email address|Google vouches only/);
      }
    }
    t.deepEqual(await emails(), ['known@example.com']);
    t.deepEqual(await db('provider_accounts'), []);
    for (const [index, claims] of admitted.entries()) {
      const person = { sub: `s${index}`, email: `p${index}@example.com`, ...claims };
      t.is((await arrive(person)).who, person.email.toLowerCase());
    }
  });
}

test("Google's own issuer is known as Google under either setting, and no other is", async (t) => {
  const env = { ...(await freshEnv(t)), OIDC_CLIENT_ID: 'a', OIDC_CLIENT_SECRET: 'b' };
  const under = (more) => providersOf(loadSettings({ ...env, ...more }));
  t.like(under({ GOOGLE_CLIENT_ID: 'a', GOOGLE_CLIENT_SECRET: 'b', SERVER_URL: 'https://auth.example.com' }), [
    {
      issuer: 'https://accounts.google.com',
      isGoogle: true,
      redirectUri: 'https://auth.example.com/auth/google/callback',
    },
  ]);
  t.like(under({ OIDC_ISSUER: 'https://Accounts.Google.com:443/' }), [{ isGoogle: true }]);
  t.like(under({ OIDC_ISSUER: 'https://accounts.google.com.example.com' }), [{ isGoogle: false }]);
});

test('an address that only the userinfo endpoint gives is used, under the same rule', async (t) => {
  const { arrive, provider } = await startWithProvider(t, { options: { conformIdTokenClaims: true } });
  t.is((await arrive({ ...ALICE, email_verified: false })).who, undefined);
  const { page } = await arrive({ ...ALICE, name: 'Alice Adams' });
  t.regex(wordsOf(page), /Hello, Alice Adams/);
  t.true(provider.requests.includes('/me'));
});

test("the userinfo endpoint's mark does not vouch for another address in the ID token", async (t) => {
  const { arrive, provider, addUser } = await startWithProvider(t);
  await addUser('boss@example.com');
  provider.idToken = { claims: { email: 'boss@example.com', email_verified: undefined } };
  t.is((await arrive(ALICE)).who, 'alice@example.com');
});

test('OIDC_TRUST_EMAIL overrules no "not verified", whichever of the two sources gives it', async (t) => {
  const { arrive, provider, addUser, db } = await startWithProvider(t, { env: TRUST });
  const { email } = await addUser('boss@example.com', { role: 'admin' });
  for (const no of [{ email_verified: false }, { xms_edov: false }]) {
    for (const [claims, userinfo] of [
      [{}, no],
      [{}, { ...no, email: undefined }],
      [{ ...no, email: undefined }, {}],
    ]) {
      Object.assign(provider, { idToken: { claims }, userinfo });
      t.regex(wordsOf((await arrive({ email })).page), /no verified email address/);
    }
  }
  Object.assign(provider, { idToken: undefined, userinfo: { sub: 'someone else' } });
  t.regex(wordsOf((await arrive({ email })).page), /did not work/);
  t.deepEqual(await db('provider_accounts'), []);

  provider.userinfo = { email: undefined };
  t.is((await arrive({ email })).who, email);
});

test('OIDC_EMAIL_CLAIM names the only claim that is read, and a no still counts', async (t) => {
  const env = { ...TRUST, OIDC_EMAIL_CLAIM: 'preferred_username' };
  const { arrive, provider } = await startWithProvider(t, { env });
  const bob = { preferred_username: 'Bob@example.com' };
  for (const claims of [ALICE, { ...ALICE, preferred_username: 'alice' }, { ...bob, xms_edov: false }]) {
    t.is((await arrive(claims)).who, undefined);
  }
  t.is((await arrive({ ...ALICE, ...bob })).who, 'bob@example.com');
  provider.idToken = { claims: { preferred_username: undefined } };
  t.is((await arrive({ sub: 'kim', preferred_username: 'kim@example.com' })).who, 'kim@example.com');
});

test('the log gives the remedy for an address that is not vouched for', async (t) => {
  const { arrive, logs } = await startWithProvider(t);
  for (const [claims, remedy] of [
    [{ ...ALICE, email_verified: false }, /Authentik .*scope mapping.*Pocket ID .*marks the user/],
    [{ email: ALICE.email, xms_edov: false }, /xms_edov .*Entra/],
    [{ email: ALICE.email }, /set OIDC_TRUST_EMAIL=true/],
    [{}, /OIDC_EMAIL_CLAIM/],
  ]) {
    await arrive(claims);
    t.regex(logs.findLast(({ reason }) => reason === 'unverified_address').detail, remedy);
  }
});

test('an outside domain gets nobody in and creates nobody, known here or not', async (t) => {
  const { arrive, emails, addUser, audit } = await startWithProvider(t);
  await addUser('guest@partner.test');
  for (const email of ['guest@partner.test', 'a@sub.example.com', 'a@notexample.com', 'a@example.com.evil.test']) {
    const { page, who } = await arrive({ email, email_verified: true });
    t.is(who, undefined);
    t.regex(wordsOf(page), /your domain are not allowed/);
  }
  t.deepEqual(await emails(), ['guest@partner.test']);
  t.like(await audit('sign_in.refused'), [{ target: 'guest@partner.test', detail: { reason: 'domain_not_allowed' } }]);
});

test('with no allowlist, only people who have an account get in, and keep their name and role', async (t) => {
  const { arrive, emails, addUser } = await startWithProvider(t, { instance: {} });
  const stranger = await arrive(ALICE);
  t.is(stranger.who, undefined);
  t.regex(wordsOf(stranger.page), /no account here/);
  t.deepEqual(await emails(), []);

  const { id } = await addUser('alice@example.com', { role: 'viewer', name: 'Al' });
  const { browser } = await arrive({ ...ALICE, name: 'Alice' });
  t.like((await browser.api('GET', '/auth/me')).json, { id, role: 'viewer', name: 'Al' });
});

test('the owner is mailed when a provider is linked to an account in use, once, and a newcomer is not', async (t) => {
  const mailbox = await startMailbox(t);
  const { arrive, addUser, services } = await startWithProvider(t, { env: mailbox.env });
  await addUser(ALICE.email);
  await addUser('invited@example.com', { password: false });
  for (const sub of ['new', 'invited', 'alice', 'alice']) {
    const email = `${sub}@example.com`;
    t.is((await arrive({ ...ALICE, sub, email })).who, email);
  }
  t.regex((await mailbox.next()).text, /An account at Acme ID was linked to yours/);
  await services.mailer.close();
  t.deepEqual(
    mailbox.messages.flatMap(({ recipients }) => recipients),
    [ALICE.email],
  );
});

test('the allowlist also applies to someone who is linked already', async (t) => {
  const { arrive, services } = await startWithProvider(t);
  t.is((await arrive(ALICE)).who, 'alice@example.com');
  t.is((await arrive({ ...ALICE, email: 'alice@elsewhere.test' })).who, undefined);

  services.settings.allowedDomains = ['gmail.com'];
  t.is((await arrive(ALICE)).who, undefined);
  t.is((await arrive({ ...ALICE, email: 'alice@gmail.com' })).who, undefined);
});

test("a person is known by subject: taking a colleague's address at the provider opens their own account", async (t) => {
  const { arrive, addUser, emails } = await startWithProvider(t);
  await addUser('boss@example.com', { role: 'admin' });
  await arrive(ALICE);
  t.is((await arrive({ ...ALICE, email: 'boss@example.com' })).who, 'alice@example.com');
  t.is((await arrive({ ...ALICE, email: 'married@example.com' })).who, 'alice@example.com');
  t.deepEqual(await emails(), ['alice@example.com', 'boss@example.com']);
});

test('a second subject for an account is refused until the first is unlinked', async (t) => {
  const { arrive, services } = await startWithProvider(t);
  await arrive(ALICE);
  const successor = await arrive({ ...ALICE, sub: 'subject-2' });
  t.is(successor.who, undefined);
  t.regex(wordsOf(successor.page), /already linked to a different account at Acme ID/);

  await services.db.write(async (tx) => tx('provider_accounts').delete());
  t.is((await arrive({ ...ALICE, sub: 'subject-2' })).who, 'alice@example.com');
  t.is((await arrive(ALICE)).who, undefined);
});

test('the same subject at another issuer is another person', async (t) => {
  const { arrive, addUser, services } = await startWithProvider(t);
  const boss = await addUser('boss@example.com');
  const link = { id: 'a', user_id: boss.id, method: 'oidc', issuer: 'https://old.test', subject: 'subject-1' };
  await services.db.write(async (tx) => tx('provider_accounts').insert({ ...link, created_at: 1 }));
  t.is((await arrive(ALICE)).who, 'alice@example.com');
  t.is((await arrive({ ...ALICE, sub: 'subject-2', email: boss.email })).who, boss.email);
});

test('a deactivated user is neither linked nor let in', async (t) => {
  const { arrive, addUser, services, db } = await startWithProvider(t);
  const { id } = await addUser('alice@example.com');
  for (const links of [0, 1]) {
    await updateUser(services, {}, id, { active: false });
    const { page, who } = await arrive(ALICE);
    t.is(who, undefined);
    t.regex(wordsOf(page), /deactivated/);
    t.is((await db('provider_accounts')).length, links);
    await updateUser(services, {}, id, { active: true });
    t.is((await arrive(ALICE)).who, 'alice@example.com');
  }
});

test('several first sign-ins at once make one account and one link', async (t) => {
  const { callbackFor, newBrowser, emails, audit } = await startWithProvider(t);
  const browsers = [newBrowser(), newBrowser(), newBrowser()];
  const callbacks = await Promise.all(browsers.map((browser) => callbackFor(ALICE, { browser })));
  const replies = await Promise.all(browsers.map((browser, index) => browser.get(callbacks[index])));
  for (const reply of replies) t.is(reply.location, '/dashboard');
  t.deepEqual(await emails(), ['alice@example.com']);
  t.is((await audit('provider.linked')).length, 1);
});

// Nothing is called until a button is pressed, so these need no provider or mail server behind them.
const GOOGLE = { GOOGLE_ISSUER: 'http://127.0.0.1:1', GOOGLE_CLIENT_ID: 'a', GOOGLE_CLIENT_SECRET: 'b' };
const OIDC = { OIDC_ISSUER: 'http://127.0.0.1:1', OIDC_CLIENT_ID: 'a', OIDC_CLIENT_SECRET: 'b', OIDC_NAME: 'R&D <ID>' };
const MAIL = { SMTP_HOST: '127.0.0.1', SMTP_PORT: '1' };
for (const [title, env, expected] of [
  ['nothing', {}, ['Email & Password']],
  ['half of Google', { GOOGLE_CLIENT_ID: 'a' }, ['Email & Password']],
  ['Google', GOOGLE, ['Google', 'Email & Password']],
  ['OIDC', OIDC, ['R&D <ID>', 'Email & Password']],
  ['SMTP', MAIL, ['Email & Password', 'Email Link']],
  ['SendGrid', { SENDGRID_API_KEY: 'key' }, ['Email & Password', 'Email Link']],
  ['everything', { ...GOOGLE, ...OIDC, ...MAIL }, ['Google', 'R&D <ID>', 'Email & Password', 'Email Link']],
]) {
  test(`with ${title} set, the login page has exactly those buttons, and each keeps next`, async (t) => {
    const { browser } = await startGatehouse(t, { env });
    const { text } = await browser.get('/login?next=/tokens');
    const links = [...text.matchAll(/<a class="button[^>]*href="([^"]*)"[^>]*>(.*?)<\/a>/gs)]
      .map(([, href, label]) => ({ href, label: wordsOf({ text: label }).trim() }))
      .filter(({ label }) => !/passkey/i.test(label));
    t.deepEqual(
      links.map(({ label }) => label),
      expected.map((name) => `Sign in with ${name}`),
    );
    for (const { href } of links) t.regex(href, /\?next=%2Ftokens$/);
  });
}
