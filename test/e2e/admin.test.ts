import { readFile } from 'node:fs/promises';
import test from 'ava';
import { addPasskey } from '../support/authenticator.ts';
import { startBusyTeam } from '../support/busy-team.ts';
import { checkPageWithoutScript, openChromium } from '../support/chromium.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { readCsv, startTeam } from '../support/team.ts';
import { addTotp } from '../support/totp.ts';

/** Someone's own Chromium, with script off. */
async function openWithoutScript(t, { url }) {
  const { page, errors } = await openChromium(t, { javaScriptEnabled: false, baseURL: url });
  const press = (name) => page.getByRole('button', { name, exact: true }).click();
  const fill = (label, text) => page.getByLabel(label, { exact: true }).fill(text);
  return {
    page,
    errors,
    press,
    fill,
    follow: (name) =>
      page
        .getByRole('link', { name, exact: typeof name === 'string' })
        .first()
        .click(),
    sees: (text) => page.getByText(text).first().waitFor(),
    check: (name) => checkPageWithoutScript(t, page, name),
    async signIn(email) {
      await page.goto('/login/password');
      await fill('Email address', email);
      await fill('Password', PASSWORD);
      await press('Sign in');
      return this;
    },
  };
}

const signedInAs = async (t, team, email) => (await openWithoutScript(t, team)).signIn(email);

test('with script off, an admin invites someone who accepts, promotes them, and deactivates them', async (t) => {
  const team = await startTeam(t);
  const admin = await signedInAs(t, team, team.root.email);
  await admin.follow('Admin');
  await admin.follow('People');
  await admin.follow('Invite someone');
  await admin.check('invite');
  await admin.fill('Email address', team.root.email);
  await admin.page.getByLabel('Name').fill('Dave');
  await admin.press('Invite');
  await admin.sees('already has an account');
  await admin.check('invite-refused');
  await admin.fill('Email address', 'dave@example.com');
  await admin.press('Invite');
  await admin.check('invitation-link');

  const dave = await openWithoutScript(t, team);
  await dave.page.goto(await admin.page.locator('code.secret').textContent());
  await dave.check('invitation');
  await dave.page.locator('input[name=password]').fill(PASSWORD);
  await dave.page.keyboard.press('Enter');
  await dave.sees('Hello, Dave');
  t.is((await dave.page.goto('/admin/users')).status(), 403);
  await dave.check('not-an-admin');

  await admin.follow('Done');
  await admin.page.getByLabel('Role').selectOption('Admin');
  await admin.press('Save');
  await admin.sees('Saved.');
  t.is((await dave.page.reload()).status(), 200);

  await admin.follow('Deactivate');
  await admin.check('deactivate');
  await admin.press('Deactivate');
  await admin.sees('dave@example.com is deactivated.');
  await admin.check('person-deactivated');
  await dave.page.reload();
  t.is(new URL(dave.page.url()).pathname, '/login');
  await dave.signIn('dave@example.com');
  t.regex(dave.page.url(), /\/login/);

  await admin.follow('Audit');
  await admin.page.getByLabel('Event').selectOption('Person changed');
  await admin.press('Filter');
  const [download] = await Promise.all([admin.page.waitForEvent('download'), admin.follow('Download CSV')]);
  t.deepEqual(
    readCsv(await readFile(await download.path(), 'utf8')).map(({ detail }) => JSON.parse(detail).after),
    [{ active: false }, { role: 'admin' }],
  );
  await admin.page.goto('/admin/tokens');
  await admin.check('admin-tokens-empty');
  t.deepEqual([...admin.errors, ...dave.errors], []);
});

test('every admin page of a busy team passes axe and fits the screen', async (t) => {
  const team = await startBusyTeam(t);
  const { page, errors, follow, check } = await signedInAs(t, team, team.root.email);
  for (const name of ['users', 'tokens', 'audit', 'status', 'invite']) {
    await page.goto(`/admin/${name}`);
    await check(`admin-${name}`);
  }

  await addTotp(team.laptop, team.clock);
  await team.browser.get('/dashboard', await team.edge.headersFor(team.alice.email));
  await page.goto(`/admin/users/${team.alice.id}`);
  await check('person');
  for (const [name, link] of Object.entries({
    'password-link': 'Issue a reset link',
    unlink: 'Unlink',
    'reset-second-factor': 'Reset second factor',
    'sign-out-everywhere': 'Sign out everywhere',
    'admin-revoke': /^Revoke/,
    delete: 'Delete',
  })) {
    await page.goto(`/admin/users/${team.alice.id}`);
    await follow(link);
    await check(name);
  }
  t.deepEqual(errors, []);
});

test('the longest name, address and groups, and a rejected assertion, still fit the screen', async (t) => {
  const team = await startTeam(t, { cloudflare: true });
  const name = 'W'.repeat(200);
  const groups = Array.from({ length: 50 }, (_, index) => String(index).padStart(32, 'w'));
  const user = await team.addUser(`${'w'.repeat(64)}@${`${'w'.repeat(60)}.`.repeat(3)}com`, {
    name,
    groups,
    role: 'admin',
  });
  await team.tokenFor(user, { name });
  await team.browser.get('/dashboard', await team.edge.headersFor(user.email, { aud: ['another'] }));
  const { page, errors, check } = await signedInAs(t, team, user.email);
  for (const [look, path] of Object.entries({
    users: '/admin/users',
    person: `/admin/users/${user.id}`,
    delete: `/admin/users/${user.id}/delete`,
    'admin-tokens': '/admin/tokens',
    audit: '/admin/audit',
    status: '/admin/status',
    dashboard: '/dashboard',
    account: '/account',
    tokens: '/tokens',
  })) {
    await page.goto(path);
    await check(`long-${look}`);
  }
  t.deepEqual(errors, []);
});

test('with script off, a person changes their name and password and ends a session', async (t) => {
  const team = await startBusyTeam(t);
  const { page, errors, follow, fill, press, sees, check } = await signedInAs(t, team, team.alice.email);
  await check('dashboard');
  await follow('Account');
  await check('account');
  await fill('Name', 'Žofie 王');
  await press('Save name');
  await sees('Your name is saved.');

  await follow(/^End the session of Firefox/);
  await check('end-session');
  await press('End session');
  await sees('That session has ended.');
  t.is(await team.laptop.whoAmI(), undefined);
  await follow('End all other sessions');
  await check('end-other-sessions');
  await follow('Cancel');

  const changePassword = async (current) => {
    await fill('Current password', current);
    await fill('New password', 'copper meadow violin 77');
    await press('Change password');
  };
  await changePassword('not the password');
  await sees('That is not your current password.');
  await check('account-refused');
  await changePassword(PASSWORD);
  await sees('Your password was changed.');
  await page.goto('/dashboard');
  await sees('Hello, Žofie 王');
  t.deepEqual(errors, []);
});

test("with script off, the pages of a person's second factors pass axe too", async (t) => {
  const team = await startTeam(t);
  await addPasskey(team.admin, { name: 'Work laptop' });
  await addTotp(team.admin, team.clock);
  const { page, errors, follow, check } = await openWithoutScript(t, team);
  await page
    .context()
    .addCookies([{ name: 'access_token', value: team.admin.cookies.get('access_token'), url: team.url }]);
  await page.goto('/account');
  await check('account-with-factors');
  for (const [name, link] of Object.entries({
    'new-passkey-without-script': 'Add a passkey',
    'replace-totp': 'Replace the app',
    'remove-totp': 'Remove the authenticator app',
  })) {
    await page.goto('/account');
    await follow(link);
    await check(name);
  }
  t.deepEqual(errors, []);
});
