import test from 'ava';
import { checkPage, openChromium } from '../support/chromium.ts';
import { startEdgeProxy } from '../support/edge-proxy.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';

test('arrive through the edge, sign out, run setup, and sign in with a password over plain HTTP', async (t) => {
  const { edge, server } = await startGatehouse(t, { cloudflare: true, instance: { name: 'Acme tools' } });
  const proxy = await startEdgeProxy(edge, () => server.port);
  t.teardown(proxy.close);
  const { page, errors } = await openChromium(t);

  await page.goto(`http://edge.test:${proxy.port}/`);
  await page.getByLabel('Email address').fill('alice@example.com');
  await page.getByRole('button', { name: 'Continue' }).click();
  await page.getByRole('heading', { name: 'Hello, alice' }).waitFor();
  await checkPage(t, page, 'dashboard');

  await page.getByRole('button', { name: 'Sign out of Access' }).click();
  await page.getByRole('heading', { name: 'Who are you?' }).waitFor();

  const direct = `http://gatehouse.test:${server.port}`;
  await page.goto(direct + new URL(await server.instance.setupLink()).href.replace(/^.*\/setup/, '/setup'));
  await page.getByLabel('Email address').fill('root@example.com');
  await page.getByLabel('Password').fill('too short');
  await page.getByRole('button', { name: 'Create admin' }).click();
  await page.getByText('needs at least 15 characters').waitFor();
  await checkPage(t, page, 'setup');
  await page.getByLabel('Password').fill(PASSWORD);
  await page.getByRole('button', { name: 'Create admin' }).click();
  await page.getByRole('heading', { name: 'Hello, root' }).waitFor();
  await page.getByRole('button', { name: 'Sign out' }).click();

  await page.goto(`${direct}/dashboard?tab=1`);
  await checkPage(t, page, 'login');
  await page.getByRole('link', { name: 'Sign in with Email & Password' }).click();
  await page.getByLabel('Email address').fill('root@example.com');
  await page.getByLabel('Password').fill('not the password');
  await page.getByRole('button', { name: 'Sign in', exact: true }).click();
  await page.getByText('do not match').waitFor();
  await checkPage(t, page, 'password');
  await page.getByLabel('Password').fill(PASSWORD);
  await page.getByRole('button', { name: 'Sign in', exact: true }).click();
  await page.getByRole('heading', { name: 'Hello, root' }).waitFor();
  t.is(page.url(), `${direct}/dashboard?tab=1`);

  await page.goto(`${direct}/nowhere`);
  await checkPage(t, page, 'not-found');
  t.deepEqual(errors, []);
});
