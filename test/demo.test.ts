import { readdirSync } from 'node:fs';
import test from 'ava';
import { createBrowser, wordsOf } from './support/browser.ts';
import { eventually } from './support/loopback.ts';
import { listening, ROOT, startProcess } from './support/process.ts';
import { temporaryFolder } from './support/workspace.ts';

test('in the demo a newcomer picks an address and arrives signed in, and nothing is left behind', async (t) => {
  const env = { PORT: '0', TMPDIR: temporaryFolder(t), DATABASE_URL: 'not for the demo' };
  const demo = await listening(
    startProcess(t, process.execPath, ['--import=tsx', 'test/support/demo.ts'], { cwd: ROOT, env }),
  );
  const demoFolders = () => readdirSync(env.TMPDIR).filter((name) => name.startsWith('gatehouse'));
  const browser = createBrowser(demo.url);

  const page = await browser.follow(browser.submit(await browser.get('/'), { email: 'dana@example.com' }));
  t.regex(wordsOf(page), /dana@example\.com.*analyst.*Cloudflare Access/);
  t.is(demoFolders().length, 1);

  const notes = await eventually(() => /OpenID: (\S+)/.exec(demo.stdout)?.[1]);
  t.regex(wordsOf(await browser.open(`${notes}/sign-in`)), /You are dana@example\.com/);
  await browser.submit(await browser.get('/logout'));
  await eventually(async () => wordsOf(await browser.get(`${notes}/`)).includes('Sign in with Gatehouse'));

  demo.child.kill('SIGINT');
  t.is(await demo.exited, 0);
  t.deepEqual(demoFolders(), []);
});
