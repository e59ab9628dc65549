import { randomUUID } from 'node:crypto';
import test from 'ava';
import { toImage } from '../../server/config/images.ts';
import { HOUR, MINUTE } from '../../server/core/time.ts';
import { setIcon } from '../../server/identity/apps/changes.ts';
import { SVG } from '../support/apps.ts';
import { checkPage, checkPageWithoutScript, openChromium } from '../support/chromium.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { startPanel } from '../support/panel.ts';
import { scan } from '../support/totp.ts';

const ANN = 'ann@example.com';

function driving(page) {
  return {
    page,
    press: (name) => page.getByRole('button', { name, exact: true }).click(),
    follow: (name) => page.getByRole('link', { name }).first().click(),
    fill: (label, text) => page.getByLabel(label).first().fill(text),
    sees: (text) => page.getByText(text).first().waitFor(),
  };
}

async function signInAt(page, address, email) {
  const person = driving(page);
  await page.goto(address);
  await person.follow('password');
  await person.fill('Email address', email);
  await person.fill('Password', PASSWORD);
  await person.press('Sign in');
  return person;
}

test('with script off: add an app, open it, be refused as a guest, ask, be granted, open it', async (t) => {
  const { url, urlOf, upstream, addUser, addApp } = await startPanel(t);
  await addUser(ANN, { name: 'Ann Member', groups: ['ops'] });
  await addUser('kim@partner.example', { name: 'Kim Guest', guest: true });
  const { browser, page, errors } = await openChromium(t, { javaScriptEnabled: false });
  const newPage = async () => (await browser.newContext({ javaScriptEnabled: false })).newPage();
  const check = (person, name) => checkPageWithoutScript(t, person.page, name);
  const wiki = urlOf('wiki');

  const admin = await signInAt(page, `${url}/dashboard`, 'root@example.com');
  await check(admin, 'first-steps');
  await admin.follow('Add your first app');
  await check(admin, 'app-new');
  await admin.fill('Name', 'Team wiki');
  await admin.fill('Address', wiki);
  await admin.fill('Where it runs', upstream.url);
  await page.getByLabel('Only some').check();
  await page.getByLabel('ops', { exact: true }).check();
  await page.getByLabel('Where it runs').press('Enter');
  await admin.sees('Team wiki is added');

  await (await signInAt(await newPage(), `${wiki}/plan`, ANN)).sees(`"remote-email":"${ANN}"`);
  const kim = await signInAt(await newPage(), `${wiki}/plan`, 'kim@partner.example');
  await kim.follow('Ask for access');
  await kim.fill('What do you need it for?', 'To write up the launch');
  await check(kim, 'request');
  await kim.press('Ask for access');
  await kim.sees('You have asked for Team wiki');

  await addApp('grafana', { title: 'Dashboards', description: 'Graphs of everything', second_factor: true });
  await admin.follow('Apps');
  await check(admin, 'apps');
  await admin.press('A week');
  await kim.page.goto(`${url}/dashboard`);
  await kim.follow('Team wiki');
  await kim.sees('"remote-email":"kim@partner.example"');

  await admin.follow('Team wiki');
  await page.getByLabel('Image').setInputFiles({ name: 'icon.svg', mimeType: 'image/svg+xml', buffer: SVG });
  await admin.press('Upload');
  await check(admin, 'app');
  await admin.follow('Edit');
  await page.getByText('Rules for parts of the app').click();
  await page.getByRole('textbox', { name: /^Path/ }).fill('/admin');
  await page.getByLabel('Role', { exact: true }).selectOption('admin');
  await admin.press('Review changes');
  await admin.sees('2 people lose /admin');
  await check(admin, 'app-review');
  await admin.press('Save');
  await admin.sees('/admin: only admins');
  for (const name of ['Groups', 'Access']) {
    await page.getByRole('link', { name, exact: true }).click();
    await check(admin, name.toLowerCase());
  }
  t.deepEqual(errors, []);
});

test('an Access arrival steps up with a passkey and with a code, and an icon runs no script', async (t) => {
  const { url, addApp, edge, clock, services } = await startPanel(t, { cloudflare: true });
  const vault = await addApp('vault', { title: 'Vault', second_factor: true });
  await setIcon(services, { name: 'test' }, 'vault', toImage(SVG));
  const { context, page } = await openChromium(t);
  const devtools = await context.newCDPSession(page);
  await devtools.send('WebAuthn.enable');
  const options = {
    protocol: 'ctap2',
    transport: 'internal',
    hasResidentKey: true,
    hasUserVerification: true,
    isUserVerified: true,
  };
  await devtools.send('WebAuthn.addVirtualAuthenticator', { options });
  const ann = driving(page);
  async function arrive(path) {
    clock.advance(MINUTE);
    await context.clearCookies();
    await context.setExtraHTTPHeaders(await edge.headersFor(ANN, { identity_nonce: randomUUID() }));
    await page.goto(vault + path);
  }

  await arrive('/first');
  await checkPage(t, page, 'step-up-enrol');
  await ann.follow('Add a passkey');
  await ann.press('Add a passkey');
  await ann.follow('I have saved them');
  await ann.sees('"url":"/first"');
  await page.goto(`${url}/account/totp`);
  const app = scan({ text: await page.content() }, clock);
  await page.locator('[name=code]').fill(app.code());
  await ann.press('Confirm');

  await arrive('/by-passkey');
  await checkPage(t, page, 'step-up');
  await ann.press('Use your passkey');
  await ann.sees('"url":"/by-passkey"');
  await arrive('/by-code');
  await ann.fill('Code', app.nextCode());
  await ann.press('Confirm');
  await ann.sees('"url":"/by-code"');

  await page.goto(`${url}/_gatehouse/icons/vault`);
  await page.locator('circle').waitFor();
  t.is(await page.title(), '');
});

test("script previews an invitation, copies its link, and shows times in the reader's zone", async (t) => {
  const { url, addApp, audit } = await startPanel(t);
  await addApp('wiki', { title: 'Wiki' });
  const permissions = ['clipboard-read', 'clipboard-write'];
  const { page, errors } = await openChromium(t, { permissions, timezoneId: 'Asia/Kolkata', locale: 'en-GB' });
  const admin = await signInAt(page, `${url}/admin/invite`, 'root@example.com');
  await admin.fill('Email address', 'kim@partner.example');
  await page.getByLabel('Member or guest').selectOption('guest');
  await admin.sees('kim@partner.example will be able to open no app.');
  await page.getByLabel('Wiki').check();
  await admin.sees('will be able to open Wiki, and nothing else.');
  await checkPage(t, page, 'invite-guest');
  await admin.press('Invite');
  await admin.press('Copy');
  await admin.sees('Copied');
  t.regex(await page.evaluate(() => navigator.clipboard.readText()), /^http:\S+token=\S+$/);

  await admin.follow('Audit');
  const inKolkata = new Date((await audit()).at(-1).at + 5.5 * HOUR).toISOString().slice(11, 16);
  await admin.sees(inKolkata);
  t.deepEqual(errors, []);
});
