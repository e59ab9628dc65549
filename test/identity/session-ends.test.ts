import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { wordsOf } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { ROOT } from '../support/process.ts';
import { startWithProvider } from '../support/provider.ts';
import { linkTo, startTeam } from '../support/team.ts';

const BOB = 'bob@example.com';
const NEW_PASSWORD = 'another long passphrase 77';

test('one file ends sessions', (t) => {
  const source = join(ROOT, 'server');
  const deleting = readdirSync(source, { recursive: true }).filter(
    (file) => file.endsWith('.ts') && /\('sessions'\)[^;]*\.delete\(/.test(readFileSync(join(source, file), 'utf8')),
  );
  t.deepEqual(deleting, ['identity/sessions/sessions.ts']);
});

async function resetLink({ confirm }, user) {
  return /http:\S+token=\w+/.exec(wordsOf(await confirm(`/admin/users/${user.id}/password-link`)))[0];
}

test('resetting a second factor shuts out a device that came through Access, until Access is passed again', async (t) => {
  const { addUser, newBrowser, edge, confirm } = await startTeam(t, { cloudflare: true });
  const user = await addUser(BOB);
  const lost = newBrowser(await edge.headersFor(BOB));
  t.is(await lost.whoAmI(), BOB);
  await confirm(`/admin/users/${user.id}/reset-second-factor`);
  t.is(await lost.whoAmI(), undefined);
  t.is(await newBrowser(await edge.headersFor(BOB)).whoAmI(), BOB);
});

test("resetting a password bars other devices' assertions, and not that of the browser which does it", async (t) => {
  const team = await startTeam(t, { cloudflare: true });
  const user = await team.addUser(BOB);
  const [other, own] = [await team.edge.headersFor(BOB), await team.edge.headersFor(BOB)];
  t.is(await team.newBrowser(other).whoAmI(), BOB);
  const browser = team.newBrowser(own);
  await browser.submit(await browser.get(await resetLink(team, user)), { password: NEW_PASSWORD });
  t.deepEqual([await team.newBrowser(other).whoAmI(), await team.newBrowser(own).whoAmI()], [undefined, BOB]);
});

test('unlinking ends the sessions of that issuer under either button, and no others', async (t) => {
  const { arrive, signedIn, db } = await startWithProvider(t, { methods: ['google', 'oidc'] });
  const claims = { email: BOB, email_verified: true, hd: 'example.com' };
  const browsers = [];
  for (const method of ['google', 'oidc']) browsers.push((await arrive(claims, { method })).browser);
  const [link, ...otherLinks] = await db('provider_accounts');
  t.deepEqual(otherLinks, []);
  const session = await db('sessions').where({ method: 'google' }).first();
  await db('sessions').insert({ ...session, id: 'elsewhere', issuer: 'https://earlier.example' });

  const { browser: admin } = await signedIn('root@example.com', { role: 'admin' });
  await admin.submit(await admin.get(`/admin/users/${link.user_id}/unlink/${link.id}`));
  for (const browser of browsers) t.is(await browser.whoAmI(), undefined);
  t.deepEqual(await db('sessions').where({ user_id: link.user_id }).pluck('id'), ['elsewhere']);
});

test('an admin unlinks their own provider only on the account page, with their password', async (t) => {
  const { admin, root, linkProvider, db } = await startTeam(t);
  const link = await linkProvider(root);
  const page = await admin.get(`/admin/users/${root.id}`);
  t.is(linkTo(page, 'Unlink'), undefined);
  const _csrf = /name="_csrf" value="([^"]+)"/.exec(page.text)[1];
  t.is((await admin.post(`/admin/users/${root.id}/unlink/${link}`, { _csrf })).status, 409);

  const form = await admin.get(linkTo(await admin.get('/account'), 'Unlink'));
  t.is((await admin.submit(form, { current_password: 'wrong' })).status, 403);
  t.is((await db('provider_accounts')).length, 1);
  t.is((await admin.submit(form, { current_password: PASSWORD })).location, '/account');
  t.deepEqual(await db('provider_accounts'), []);
});

async function submitOffer(browser, path, tick, fields = {}, options = {}) {
  const page = await browser.get(path);
  if (!/Also revoke (your|their) 1 personal token/.test(page.text)) throw new Error(`${path} makes no offer`);
  return browser.submit(page, { ...fields, ...(tick && { revoke_tokens: 'on' }) }, options);
}

for (const [title, act] of Object.entries({
  '"Sign out everywhere"': ({ admin }, { user }, tick) => submitOffer(admin, `/admin/users/${user.id}/sign-out`, tick),
  'the API': ({ api }, { user }, tick) =>
    api('DELETE', `/api/users/${user.id}/sessions${tick ? '?revoke_tokens=true' : ''}`),
  '"End all other sessions"': (_team, { browser }, tick) => submitOffer(browser, '/account/sessions/end-others', tick),
  'a reset link': async (team, { user }, tick) =>
    submitOffer(team.newBrowser(), await resetLink(team, user), tick, { password: NEW_PASSWORD }),
  'a change of password': (_team, { browser }, tick) =>
    submitOffer(
      browser,
      '/account',
      tick,
      { current_password: PASSWORD, password: NEW_PASSWORD },
      { action: '/account/password' },
    ),
})) {
  test(`${title} revokes that person's tokens if asked to, and only then`, async (t) => {
    const team = await startTeam(t);
    const tokens = [];
    for (const tick of [false, true]) {
      const person = await team.signedIn(`${tick}@example.com`);
      tokens.push(await team.tokenFor(person.user));
      await tokens.at(-1).client.whoAmI();
      t.true((await act(team, person, tick)).status < 400);
    }
    t.deepEqual(await Promise.all(tokens.map(({ client }) => client.whoAmI())), ['false@example.com', undefined]);
    t.like(await team.audit('token.revoked'), [{ target: 'true@example.com', detail: { id: tokens[1].id } }]);
  });
}
