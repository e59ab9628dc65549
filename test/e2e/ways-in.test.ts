import test from 'ava';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { bearer } from '../support/browser.ts';
import { checkPage, openChromium } from '../support/chromium.ts';
import { DAY, PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { linkIn, startMailbox } from '../support/mailbox.ts';
import { startWithProvider } from '../support/provider.ts';

const ALICE = 'alice@example.com';
const press = (page, name) => page.getByRole('button', { name, exact: true }).click();
const follow = (page, name) => page.getByRole('link', { name, exact: true }).click();
const heading = (page, name) => page.getByRole('heading', { name, exact: true }).waitFor();

for (const [method, name] of [
  ['google', 'Google'],
  ['oidc', 'Acme ID'],
]) {
  test.serial(`cancel at ${name}, try again, and arrive at the page that was asked for`, async (t) => {
    // Gatehouse is at localhost and the provider at 127.0.0.1, so the way back is cross-site, as it really is.
    const { url, provider } = await startWithProvider(t, { methods: [method] });
    provider.people.alice = { email: ALICE, email_verified: true, hd: 'example.com', name: 'Alice Adams' };
    const { page, errors } = await openChromium(t);

    await page.goto(`${url}/dashboard?tab=1`);
    await follow(page, `Sign in with ${name}`);
    await press(page, 'Cancel');
    await page.getByText(`Signing in with ${name} was cancelled.`).waitFor();
    await checkPage(t, page, `${method}-cancelled`);

    await follow(page, `Sign in with ${name}`);
    await page.getByLabel('Account').fill('alice');
    await press(page, 'Continue');
    await heading(page, 'Hello, Alice Adams');
    t.is(page.url(), `${url}/dashboard?tab=1`);
    t.deepEqual(errors, []);
  });
}

test.serial('ask for a sign-in link, open it in another browser, then reset the password', async (t) => {
  const mailbox = await startMailbox(t);
  const { url, addUser } = await startGatehouse(t, { env: mailbox.env, instance: { name: 'Acme tools' } });
  await addUser(ALICE);
  const { browser, page, errors } = await openChromium(t);

  await page.goto(`${url}/dashboard?tab=1`);
  await follow(page, 'Sign in with Email Link');
  await page.getByLabel('Email address').fill(ALICE);
  await checkPage(t, page, 'link-ask');
  await press(page, 'Send the link');
  await heading(page, 'Check your mail');
  await checkPage(t, page, 'link-sent');

  const mail = await mailbox.next();
  const phone = await (await browser.newContext()).newPage();
  await phone.setContent(mail.html);
  await follow(phone, 'Sign in');
  await heading(phone, 'Finish signing in');
  await checkPage(t, phone, 'link-confirm');
  await press(phone, 'Sign in');
  await heading(phone, 'Hello, alice');
  t.is(phone.url(), `${url}/dashboard?tab=1`);
  await page.goto(linkIn(mail));
  await heading(page, 'This link no longer works');
  await checkPage(t, page, 'link-dead');

  await page.goto(`${url}/login/password`);
  await follow(page, 'Forgot your password?');
  await heading(page, 'Reset your password');
  await page.getByLabel('Email address').fill(ALICE);
  await press(page, 'Send the link');
  await page.goto(linkIn(await mailbox.next()));
  await page.getByLabel('New password').fill('too short');
  await press(page, 'Set password and sign in');
  await page.getByText('needs at least 15 characters').waitFor();
  await checkPage(t, page, 'link-reset');
  await page.getByLabel('New password').fill('copper meadow violin 77');
  await press(page, 'Set password and sign in');
  await heading(page, 'Hello, alice');
  await phone.reload();
  await heading(phone, 'Sign in');
  t.deepEqual(errors, []);
});

test.serial('with no mail, accept an invitation, then make a token, use it and revoke it', async (t) => {
  const apps = [{ name: 'grafana', url: 'https://grafana.test' }];
  const { url, addUser, services, browser: script, clock } = await startGatehouse(t, { instance: { apps } });
  const { id } = await addUser(ALICE, { password: false });
  const { page, errors } = await openChromium(t);

  await page.goto(`${url}/login/reset`);
  await checkPage(t, page, 'link-no-mail');
  await createToken(services, {}, id, { name: 'old dashboards', days: 1, app: 'grafana' });
  clock.advance(2 * DAY);
  await page.goto((await issuePasswordLink(services, {}, id, 'invitation')).url);
  await checkPage(t, page, 'link-invitation');
  await page.getByLabel('Password').fill(PASSWORD);
  await press(page, 'Set password and sign in');

  await follow(page, 'Tokens');
  await page.getByLabel('Name').fill('nightly report');
  await page.getByLabel('Expires').selectOption('In 30 days');
  await press(page, 'Create token');
  const token = await page.locator('#secret').textContent();
  await checkPage(t, page, 'tokens-new');
  t.is(await script.whoAmI(bearer(token)), ALICE);

  await follow(page, 'Back to your tokens');
  await page.getByText('Last used').waitFor();
  await checkPage(t, page, 'tokens');
  await follow(page, 'Revoke nightly report');
  await heading(page, 'Revoke this token?');
  await checkPage(t, page, 'tokens-revoke');
  await press(page, 'Revoke token');
  await page.getByText('The token is revoked.').waitFor();
  t.is(await script.whoAmI(bearer(token)), undefined);
  t.deepEqual(errors, []);
});
