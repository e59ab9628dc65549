import { existsSync, mkdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import AxeBuilder from '@axe-core/playwright';
import { chromium } from 'playwright-core';
import { ROOT } from './process.ts';

/** Where .ci/run puts the programs that Debian does not have. */
const INSTALLED = ['build/tools/traefik/bin', 'build/tools/node-red/node_modules/.bin'];

export function pathOf(name) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin', ...INSTALLED.map((folder) => ROOT + folder)];
  return folders.map((folder) => join(folder, name)).find(existsSync);
}

export function findProgram(name) {
  const path = pathOf(name);
  if (!path) throw new Error(`These tests need ${name} on the PATH. See "Tests" in docs/architecture.md.`);
  return path;
}

/** Chromium with a page open. Names under .test and .localhost lead to loopback, and no other name resolves. */
export async function openChromium(t, contextOptions = {}) {
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? findProgram('chromium'),
    args: [
      '--host-resolver-rules=MAP *.test 127.0.0.1, MAP localhost 127.0.0.1, MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
      '--no-proxy-server',
      '--disable-quic',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
    ],
  });
  t.teardown(() => browser.close());
  const context = await browser.newContext({ viewport: { width: 1280, height: 800 }, ...contextOptions });
  const page = await context.newPage();

  /** Console errors, CSP violations among them. A page's own 4xx status is the test's to check. */
  const errors = [];
  page.on('pageerror', (error) => errors.push(error.message));
  page.on('console', (message) => {
    const ownStatus =
      message.text().startsWith('Failed to load resource') &&
      /gatehouse\/assets/.test(message.location().url) === false;
    if (message.type() === 'error' && !ownStatus) errors.push(message.text());
  });
  return { browser, context, page, errors };
}

/** Runs in the page. Gives the words of each button whose visible text takes more than one line. */
function wrappedButtons() {
  return [...document.querySelectorAll('.button')].flatMap((button) => {
    const texts = document.createTreeWalker(button, NodeFilter.SHOW_TEXT);
    const boxes = [];
    while (texts.nextNode()) {
      const range = document.createRange();
      range.selectNodeContents(texts.currentNode);
      if (!texts.currentNode.parentElement.closest('.visually-hidden')) boxes.push(...range.getClientRects());
    }
    return boxes.some((box) => box.top > boxes[0].top + box.height / 2) ? button.textContent.trim() : [];
  });
}

/**
 * Checks the page as it stands with axe, light and dark, narrow and wide, and that it never scrolls sideways
 * and no button wraps.
 * With SCREENSHOTS set to a folder, it also saves each look there.
 */
export async function checkPage(t, page, name) {
  for (const [colorScheme, width] of [
    ['dark', 360],
    ['light', 360],
    ['dark', 1280],
    ['light', 1280],
  ]) {
    const look = `${name}-${colorScheme}-${width}`;
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 800 });
    const { violations } = await new AxeBuilder({ page }).setLegacyMode().analyze();
    t.deepEqual(
      violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`),
      [],
      look,
    );
    t.true((await page.evaluate(() => document.documentElement.scrollWidth)) <= width, `${look} scrolls sideways`);
    t.deepEqual(await page.evaluate(wrappedButtons), [], `${look} has buttons that wrap`);
    if (process.env.SCREENSHOTS) {
      mkdirSync(process.env.SCREENSHOTS, { recursive: true });
      await page.screenshot({ path: join(process.env.SCREENSHOTS, `${look}.png`), fullPage: true, caret: 'initial' });
    }
  }
}

/**
 * `checkPage` for a page whose script is off. axe cannot run there, so it gets a copy of the markup in a tab of its own,
 * where the page's own scripts are still not loaded.
 */
export async function checkPageWithoutScript(t, page, name) {
  await page.waitForLoadState();
  const [url, body] = [page.url(), await page.content()];
  const copy = await page.context().browser().newPage();
  await copy.route('**/*.js', (route) => route.abort());
  await copy.route(
    ({ href }) => href === url,
    (route) => route.fulfill({ contentType: 'text/html', body }),
  );
  await copy.goto(url);
  await checkPage(t, copy, name);
  await copy.close();
}
