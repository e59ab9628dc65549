import test from 'ava';
import { decodeJwt } from 'jose';
import { wordsOf } from '../support/browser.ts';
import { MINUTE } from '../support/gatehouse.ts';
import { startOpenId } from '../support/openid.ts';

async function startDevice(t, options = {}, fields = {}) {
  const team = await startOpenId(t, options);
  const { json: device } = await team.cli.post('/connect/device', fields);
  const poll = async () =>
    (
      await team.cli.post('/connect/token', {
        grant_type: 'urn:ietf:params:oauth:grant-type:device_code',
        device_code: device.device_code,
      })
    ).json;
  const type = async (user_code, browser = team.browser) =>
    browser.submit(await browser.get(device.verification_uri), { user_code });
  return { ...team, device, poll, type };
}

test('a device gets its tokens once, after its person has typed the code and said yes', async (t) => {
  const { device, poll, type, browser, admin, cli, url } = await startDevice(t, {}, { scope: 'email offline_access' });
  t.is(device.verification_uri, `${url}/oauth/device`);
  const question = await type(device.user_code.toLowerCase().replace('-', ' '));
  t.regex(wordsOf(question), /Sign a device in to cli\?.* asked from 127.0.0.1.* as kim@example.com/);
  t.is((await poll()).error, 'authorization_pending');

  t.regex(wordsOf(await browser.submit(question, { answer: 'allow' })), /The device is signed in/);
  t.is((await type(device.user_code, admin)).status, 400);
  const tokens = await poll();
  t.like(decodeJwt(tokens.id_token), { email: 'kim@example.com', aud: 'cli' });
  await browser.submit(await browser.get('/logout'));
  t.is((await cli.refresh(tokens)).status, 200);
  t.is((await poll()).error, 'invalid_grant');
});

test('the link with the code in it accepts nothing by itself, and saying no refuses the device', async (t) => {
  const { device, poll, browser } = await startDevice(t);
  const question = await browser.submit(await browser.get(device.verification_uri_complete));
  t.is((await poll()).error, 'authorization_pending');
  t.regex(wordsOf(await browser.submit(question, { answer: 'deny' })), /The device was refused/);
  t.is((await poll()).error, 'access_denied');
});

test('a device is refused for someone whom the app does not admit', async (t) => {
  const { device, poll, browser } = await startDevice(t, { cli: { allow: { groups: ['ops'] } } });
  const page = await browser.submit(await browser.get(device.verification_uri_complete), { answer: 'allow' });
  t.is(page.status, 403);
  t.is((await poll()).error, 'access_denied');
});

test("a device waits while its person shows the app's second factor", async (t) => {
  const { device, poll, browser } = await startDevice(t, { cli: { second_factor: true } });
  const reply = await browser.submit(await browser.get(device.verification_uri_complete), { answer: 'allow' });
  t.regex(reply.location, /^\/login\/step-up/);
  t.is((await poll()).error, 'authorization_pending');
});

test('a device code lasts ten minutes, and only an app with the device flow gets one', async (t) => {
  const { device, poll, type, clock, photos } = await startDevice(t);
  clock.advance(10 * MINUTE + 1);
  t.is((await poll()).error, 'expired_token');
  t.regex(wordsOf(await type(device.user_code)), /wrong, used or expired/);
  t.is((await photos.post('/connect/device', {})).status, 400);
});

test('wrong device codes are counted like wrong passwords, and a network gets only so many codes', async (t) => {
  const { device, type, cli } = await startDevice(t);
  for (let guess = 0; guess < 10; guess++) t.is((await type('BBBB-BBBB')).status, 400);
  t.is((await type(device.user_code)).status, 429);
  for (let asked = 1; asked < 100; asked++) await cli.post('/connect/device', {});
  t.like(await cli.post('/connect/device', {}), { status: 429, json: { error: 'slow_down' } });
});
