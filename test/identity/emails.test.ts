import test from 'ava';
import fc from 'fast-check';
import { createTransport } from 'nodemailer';
import { domainOf, isMailedAsWritten, newEmailProblem, normalizeEmail, twinOf } from '../../server/config/emails.ts';
import { commit } from '../../server/core/commit.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { insertUser } from '../../server/identity/users/users.ts';
import { startGate } from '../support/apps.ts';
import { bearer, send, wordsOf } from '../support/browser.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';
import { runCommand } from '../support/process.ts';
import { startWithProvider } from '../support/provider.ts';

const UNICODE = 'ada@bücher.example';
const PUNYCODE = 'ada@xn--bcher-kva.example';
const MAILED_ELSEWHERE = [
  ...['ada@123', 'ada@0x7f.1', 'ada@1.2.3', 'ada@010.0.0.1', 'ada@ｅxample.com', 'ada@\u212aiwi.example'],
  ...['ada@ﬁrm.example', 'ada@exa\u034fmple.com', 'ada@ｂücher.example', 'adé@xn--example-.com'],
];
const MALFORMED = [
  ...MAILED_ELSEWHERE,
  ...['ada..l@example.com', '.ada@example.com', 'ada.@example.com', 'ada\u3164@example.com'],
  ...[`${'é'.repeat(122)}@example.com`, '=?utf-8?q?eve=40evil.test?=@example.com'],
  ...['ada@-example.com', 'ada@example-.com', 'ada@-ü.example', 'ada@ex_ample.com', 'ada@example.123', 'ada@10.0.0.7'],
  ...[`ada@${'a'.repeat(64)}.com`, `ada@${'ü.'.repeat(40)}com`, 'ada@xn--a.example', 'ada@xn--.example'],
  ...['ada@bÜcher.example', 'ada@bu\u0308cher.example', 'ada@bücher.xn--p1ai'],
];
const WELL_FORMED = [
  ...["o'hara+tag@example.com", 'a.b-c_d@sub.3m.example', 'root@localhost', '123@123.example', 'ada@ab--cd.example'],
  ...[UNICODE, 'bob@xn--bcher-kva.example', 'ada@bucher.example', 'ada@straße.example', 'ada@strasse.example'],
  ...['ада@пример.рф', '用户@例子.广告', `${'a'.repeat(65)}@example.com`],
];

/** Stores an address unchecked, as release 0.1.0 would have. */
const store = ({ services }, email) => commit(services, {}, (change) => insertUser(change, { email }));
const token = (browser, email, password = PASSWORD) => browser.api('POST', '/auth/token', { email, password });

async function adminApi({ addUser, newBrowser }) {
  await addUser('root@example.com', { role: 'admin' });
  const headers = bearer((await token(newBrowser(), 'root@example.com')).json.access_token);
  return (method, path, json = undefined) => newBrowser().api(method, path, json, headers);
}

async function startWithMail(t) {
  const mailbox = await startMailbox(t, { lenientAddressParsing: true });
  const gatehouse = await startGatehouse(t, { env: mailbox.env });
  const form = await gatehouse.browser.get('/login/email');
  return { ...gatehouse, mailbox, ask: (email) => gatehouse.browser.submit(form, { email }) };
}

test('the API refuses malformed new addresses, and takes unusual ones', async (t) => {
  const api = await adminApi(await startGatehouse(t));
  for (const email of MALFORMED) {
    t.is(normalizeEmail(email), email, 'an account may have it already');
    t.like(await api('POST', '/api/users', { email }), { status: 400, json: { code: 'invalid_input' } }, email);
  }
  for (const email of WELL_FORMED) t.like(await api('POST', '/api/users', { email }), { status: 201, json: { email } });
});

test('setup, the panel and the command refuse a malformed new address, and say why', async (t) => {
  const { browser, env, emails, signedIn } = await startGatehouse(t, { env: { BOOTSTRAP_TOKEN: 'k'.repeat(40) } });
  const fields = { token: env.BOOTSTRAP_TOKEN, email: 'ada..l@example.com', password: PASSWORD };
  t.like(await browser.api('POST', '/auth/bootstrap', fields), { status: 400, json: { code: 'invalid_input' } });
  const setup = await browser.submit(await browser.get('/setup'), fields);
  const { browser: admin } = await signedIn('root@example.com', { role: 'admin' });
  const invite = await admin.submit(await admin.get('/admin/invite'), { email: fields.email });
  for (const page of [setup, invite]) {
    t.is(page.status, 400);
    t.regex(wordsOf(page), /two in a row/);
  }
  const { code, stderr } = await runCommand(t, ['users', 'add', 'ada@123'], { env });
  t.is(code, 2);
  t.regex(stderr, /must be a domain name/);
  t.deepEqual(await emails(), ['root@example.com']);
});

test('a stored malformed address still signs in, gets links, and is found by the commands', async (t) => {
  const { addUser, signIn, ask, mailbox, env } = await startWithMail(t);
  for (const [email, recipient] of [
    ['ada..l@example.com', '"ada..l"@example.com'],
    ['ada@ex_ample.com', 'ada@ex_ample.com'],
    ['ada@bÜcher.example', UNICODE],
  ]) {
    await addUser(email);
    t.is(await (await signIn(email)).whoAmI(), email);
    await ask(email);
    const mail = await mailbox.next();
    t.deepEqual(mail.recipients, [recipient]);
    t.truthy(linkIn(mail));
  }
  t.like(await runCommand(t, ['users', 'reset-password', 'ada..l@example.com'], { env }), { code: 0 });
});

test('a stored address that the mailer would change is never mailed', async (t) => {
  const { addUser, ask, mailbox, logs, server } = await startWithMail(t);
  for (const email of MAILED_ELSEWHERE) {
    await addUser(email);
    t.is((await ask(email)).status, 200);
    t.regex((await eventually(() => logs.find(({ to }) => to === email), email)).msg, /another domain/);
  }
  await server.close();
  t.deepEqual(mailbox.messages, []);
});

test("nodemailer's envelope keeps each address that is taken, and twins are one mailbox", async (t) => {
  const transport = createTransport({ streamTransport: true, buffer: true });
  const envelope = async (address) => (await transport.sendMail({ to: { name: '', address } })).envelope.to;
  const parts = ['a', 'ü', 'ß', 'ς', 'я', 'ｅ', '\u212a', '\u0308', '1', '0x', '-', '.', '.com', 'xn--', 'xn--tda'];
  const domains = fc.array(fc.constantFrom(...parts), { minLength: 1, maxLength: 4 }).map((list) => list.join(''));
  const emails = fc.sample(fc.tuple(fc.constantFrom('a.b', 'é'), domains), { seed: 1, numRuns: 1500 });
  const taken = emails
    .map((pair) => pair.join('@'))
    .filter((email) => normalizeEmail(email) && !newEmailProblem(email));
  t.true(taken.length > 100);
  for (const email of new Set(taken)) {
    const twin = twinOf(email);
    const [sent, ...others] = await envelope(email);
    t.true(isMailedAsWritten(email) && [email, twin].includes(sent) && others.length === 0, email);
    if (twin) t.deepEqual([twinOf(twin), await envelope(twin)], [email, [sent]]);
  }
});

for (const [stored, typed] of [
  [UNICODE, PUNYCODE],
  [PUNYCODE, UNICODE],
]) {
  test(`${typed} is the account ${stored}, by password, link, API and command`, async (t) => {
    const gatehouse = await startWithMail(t);
    const { addUser, signIn, ask, mailbox, env } = gatehouse;
    await addUser(stored);
    t.is(await (await signIn(typed)).whoAmI(), stored);
    await ask(typed);
    t.truthy(linkIn(await mailbox.next()));
    const api = await adminApi(gatehouse);
    t.like(await api('POST', '/api/users', { email: typed }), { status: 409, json: { code: 'email_taken' } });
    t.like((await api('GET', `/api/users?q=${encodeURIComponent(typed)}`)).json.items, [{ email: stored }]);
    const { items } = (await api('GET', `/api/audit?action=sign_in&user=${encodeURIComponent(typed)}`)).json;
    t.deepEqual(
      items.map(({ target }) => target),
      [stored],
    );
    t.true(
      (await runCommand(t, ['users', 'deactivate', typed], { env })).stdout.startsWith(`${stored} is deactivated`),
    );
  });

  test(`Access, the domain list and allow.users take ${typed} for ${stored}`, async (t) => {
    const { addUser, edge, wiki, emails, services, upstream, audit } = await startGate(t, {
      cloudflare: true,
      instance: { allowed_domains: [domainOf(typed)] },
      apps: { wiki: { allow: { users: [typed] } } },
    });
    const open = async (email) => (await send(wiki, { headers: await edge.headersFor(email) })).status;
    const { id } = await addUser(stored);
    t.deepEqual([await open(typed), await open(stored)], [200, 200]);
    t.is(await open('ada@ｂücher.example'), 403);
    t.deepEqual(await emails(), [stored]);
    await updateUser(services, {}, id, { active: false });
    t.is(await open(typed), 403);
    t.is(upstream.seen.length, 2);
    t.like((await audit('sign_in.refused')).at(-1), { target: stored, detail: { reason: 'deactivated' } });
  });
}

test('a provider that vouches for the twin reaches the same account', async (t) => {
  const { arrive, addUser, emails } = await startWithProvider(t, { instance: { allowed_domains: ['bücher.example'] } });
  await addUser(UNICODE);
  const { browser } = await arrive({ email: PUNYCODE, email_verified: true });
  t.is(await browser.whoAmI(), UNICODE);
  t.deepEqual(await emails(), [UNICODE]);
});

test('an address that Access vouches for is admitted as it is, and no look-alike becomes someone else', async (t) => {
  const { addUser, newBrowser, edge } = await startGatehouse(t, { cloudflare: true });
  for (const email of [UNICODE, 'ada@example.com', 'ada@kiwi.example', 'ada@strasse.example']) await addUser(email);
  for (const email of [...MAILED_ELSEWHERE, 'ada@bÜcher.example', 'ada@xn--example-.com', 'ada@straße.example'])
    t.is(await newBrowser().whoAmI(await edge.headersFor(email)), email);
});

test('twins that are two accounts stay apart, in sign-in and in allow.users', async (t) => {
  const apps = [{ name: 'wiki', url: 'http://wiki.one.test', allow: { users: [UNICODE] } }];
  const before = await startGatehouse(t, { cloudflare: true, instance: { apps } });
  for (const email of [UNICODE, PUNYCODE]) await store(before, email);
  const { url, edge, newBrowser } = await startGatehouse(t, { beside: before });
  for (const [email, status] of [
    [UNICODE, 200],
    [PUNYCODE, 403],
  ]) {
    const headers = await edge.headersFor(email);
    t.is(await newBrowser().whoAmI(headers), email);
    const question = { ...headers, 'x-original-url': 'http://wiki.one.test/', 'x-original-method': 'GET' };
    t.is((await send(`${url}/auth/verify/nginx`, { headers: question })).status, status);
  }
});

test('twins share the limit on mail', async (t) => {
  const { ask } = await startWithMail(t);
  for (let count = 0; count < 5; count++) t.is((await ask(UNICODE)).status, 200);
  t.is((await ask(PUNYCODE)).status, 429);
});

test('twins share the limit on guesses', async (t) => {
  const { browser, addUser } = await startGatehouse(t);
  await addUser(UNICODE);
  for (let count = 0; count < 10; count++) t.is((await token(browser, UNICODE, 'wrong')).status, 401);
  t.is((await token(browser, PUNYCODE)).status, 429);
});

test('SEED_ADMIN_EMAIL makes no account with a malformed address, but promotes one that has it', async (t) => {
  const before = await startGatehouse(t);
  const seeded = () => startGatehouse(t, { beside: before, env: { SEED_ADMIN_EMAIL: 'ada@123' } });
  await t.throwsAsync(seeded, { message: /^SEED_ADMIN_EMAIL: .*must be a domain name/ });
  await store(before, 'ada@123');
  t.like(await (await seeded()).db('users'), [{ email: 'ada@123', role: 'admin' }]);
});

test('setup promotes an account whose stored address is malformed', async (t) => {
  const gatehouse = await startGatehouse(t, { env: { BOOTSTRAP_TOKEN: 'k'.repeat(40) } });
  const { email } = await store(gatehouse, 'ada..l@example.com');
  await gatehouse.browser.api('POST', '/auth/bootstrap', { token: 'k'.repeat(40), email, password: PASSWORD });
  t.like(await gatehouse.db('users'), [{ email, role: 'admin' }]);
});

test('an admin is shown the link that cannot be mailed', async (t) => {
  const { addUser, signedIn } = await startWithMail(t);
  const { id } = await addUser('ada@123');
  const { browser } = await signedIn('root@example.com', { role: 'admin' });
  const page = await browser.submit(await browser.get(`/admin/users/${id}/password-link`), {});
  t.regex(wordsOf(page), /Pass on this reset link/);
});
