import test from 'ava';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { wordsOf } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { startMailbox } from '../support/mailbox.ts';
import { runCommand } from '../support/process.ts';
import { linkTo, startTeam } from '../support/team.ts';

const [OLD, NEW] = ['ada@example.com', 'ada.king@example.com'];
const app = (name, settings) => ({ name, url: `http://${name}.test`, ...settings });
const APPS = [
  app('wiki', { allow: { users: [OLD] } }),
  app('ci', { rules: [{ path: '/admin', allow: { users: [OLD] } }] }),
  app('pay', { allow: { users: [NEW] } }),
  app('chat', {}),
];

async function startWithAda(t, options = {}) {
  const mailbox = await startMailbox(t);
  const team = await startTeam(t, { env: mailbox.env, instance: { apps: APPS }, ...options });
  const { user: ada, browser: hers } = await team.signedIn(OLD, { groups: ['ops'] });
  const told = async () => [await mailbox.next(), await mailbox.next()].flatMap((mail) => mail.recipients).sort();
  return { ...team, ada, hers, told, path: `/api/users/${ada.id}` };
}

test('an admin is shown the apps that name an address, and then changes it', async (t) => {
  const { admin, api, ada, hers, path, told, services, browser, signIn, audit } = await startWithAda(t);
  const link = await issuePasswordLink(services, { name: 'test' }, ada.id, 'reset');
  const form = await admin.get(linkTo(await admin.get(`/admin/users/${ada.id}`), 'Change address'));
  const question = await admin.submit(form, { email: ' Ada.King@example.com' });
  t.regex(wordsOf(question), /These apps name ada@example.com.*: (wiki|ci) \(in instance.yaml\) and (wiki|ci) \(/);
  t.regex(wordsOf(question), /name ada.king@example.com already.*: pay/);
  t.is(await hers.whoAmI(), OLD);

  t.is((await admin.submit(question)).status, 302);
  t.like((await api('GET', path)).json, { id: ada.id, email: NEW, username: 'ada', groups: ['ops'] });
  t.is(await hers.whoAmI(), undefined);
  t.is((await browser.get(link.ok && link.url)).status, 410);
  t.deepEqual(await told(), [NEW, OLD]);
  t.is((await browser.api('POST', '/auth/token', { email: OLD, password: PASSWORD })).status, 401);
  t.is(await (await signIn(NEW)).whoAmI(), NEW);
  t.like(await audit('user.changed'), [{ target: NEW, detail: { before: { email: OLD }, after: { email: NEW } } }]);
});

test('the form for an address refuses one that is taken, malformed or the same, and keeps what was typed', async (t) => {
  const { admin, ada, root } = await startWithAda(t);
  const form = await admin.get(`/admin/users/${ada.id}/address`);
  for (const [email, words] of [
    [root.email, /already has an account/],
    ['ada', /Enter an email address/],
    ['ada@service.invalid', /kept for service accounts/],
    [OLD, /their address already/],
  ] as const) {
    const refused = await admin.submit(form, { email, from: OLD });
    t.regex(wordsOf(refused), words);
    t.true(refused.text.includes(`value="${email}"`));
  }
  t.is((await admin.get(`/admin/users/${root.id}/address`)).status, 409);
});

test('the API changes an address for a session only, all of a patch or none', async (t) => {
  const { api, path, root, told, tokenFor, addUser, hers } = await startWithAda(t);
  await addUser('kim@bücher.example');
  const { client } = await tokenFor(root);
  t.is((await client.api('PATCH', path, { email: NEW })).json.code, 'token_not_allowed');
  t.is((await api('PATCH', `/api/users/${root.id}`, { email: NEW })).json.code, 'own_address');
  t.is((await api('PATCH', path, { name: 'No', email: 'kim@xn--bcher-kva.example' })).json.code, 'email_taken');
  t.is((await api('PATCH', path, { email: 'ada@service.invalid' })).status, 400);
  t.like((await client.api('PATCH', path, { email: OLD })).json, { email: OLD, name: 'ada' });
  t.is(await hers.whoAmI(), OLD);

  t.like((await api('PATCH', path, { email: NEW, name: 'Ada' })).json, { email: NEW, name: 'Ada' });
  t.deepEqual(await told(), [NEW, OLD]);
});

test('after a change of address, the assertion in use makes no second account, and a new one finds the first', async (t) => {
  const { api, path, ada, edge, newBrowser, emails } = await startWithAda(t, { cloudflare: true });
  const before = newBrowser(await edge.headersFor(OLD));
  t.is(await before.whoAmI(), OLD);
  await api('PATCH', path, { email: NEW });
  t.is(await before.whoAmI(), undefined);
  t.deepEqual(await emails(), [NEW, 'root@example.com']);
  t.is((await newBrowser(await edge.headersFor(NEW)).api('GET', '/auth/me')).json.id, ada.id);
});

test('users set-email names the apps, changes the address and tells both', async (t) => {
  const { env, told, emails } = await startWithAda(t);
  const run = (...args) => runCommand(t, ['users', 'set-email', ...args], { env });
  t.is((await run(OLD, 'root@example.com')).code, 1);
  const done = await run(OLD, NEW);
  t.like(done, { code: 0, stdout: `${OLD} is now ${NEW}, and is signed out everywhere.\n` });
  t.regex(done.stderr, /These apps name ada@example.com.*wiki/);
  t.deepEqual(await emails(), [NEW, 'root@example.com']);
  t.deepEqual(await told(), [NEW, OLD]);
});
