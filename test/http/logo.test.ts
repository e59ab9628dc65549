import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { loadSettings } from '../../server/config/load.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { temporaryFolder } from '../support/workspace.ts';

const SVG = '<svg xmlns="http://www.w3.org/2000/svg"><script>alert(1)</script></svg>';

function configWith(t, content, more = '') {
  const CONFIG_DIR = temporaryFolder(t);
  writeFileSync(join(CONFIG_DIR, 'instance.yaml'), `name: Acme\nlogo: logo.png\n${more}`);
  if (content !== undefined) writeFileSync(join(CONFIG_DIR, 'logo.png'), content);
  return { CONFIG_DIR };
}

test("the logo is on every page, and is served in a sandbox on Gatehouse's host and an app's", async (t) => {
  const env = configWith(t, SVG, 'apps: [{ name: wiki, url: "http://wiki.test", upstream: "http://127.0.0.1:9" }]');
  const { browser, signedIn, server, newBrowser } = await startGatehouse(t, { env });
  const dashboard = await (await signedIn('ada@example.com')).browser.get('/dashboard');
  for (const page of [await browser.get('/login'), await browser.get('/nothing'), dashboard])
    t.regex(page.text, /<img src="\/_gatehouse\/assets\/logo" alt=""><span>Acme/);

  for (const host of [`localhost:${server.port}`, 'wiki.test']) {
    const logo = await newBrowser({ host }).get('/_gatehouse/assets/logo');
    t.like(logo, { text: SVG, headers: { 'content-type': 'image/svg+xml', 'x-content-type-options': 'nosniff' } });
    t.regex(logo.headers['content-security-policy'], /^default-src 'none';.* sandbox;/);
  }
});

test('with no logo, none is served', async (t) => {
  const { browser } = await startGatehouse(t);
  t.notRegex((await browser.get('/login')).text, /<img/);
  t.is((await browser.get('/_gatehouse/assets/logo')).status, 404);
});

test('a logo that is missing, no image or too large stops the start, with its line', (t) => {
  for (const [content, message] of [
    [undefined, /line 2: logo names .*logo.png, which cannot be read/],
    ['<html>', /line 2: logo is not a PNG, JPEG, WebP or SVG/],
    [SVG.padEnd(256 * 1024 + 1), /line 2: logo is larger than the limit/],
  ] as const)
    t.throws(() => loadSettings(configWith(t, content), temporaryFolder(t)), { message });
});
