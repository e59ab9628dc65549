import { execFileSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { bearer, createBrowser } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { startServerProcess } from '../support/process.ts';
import { everyItem } from '../support/team.ts';
import { freshEnv } from '../support/workspace.ts';

const ADMIN = { email: 'ada@example.com', password: PASSWORD };

test('when the system refuses to write, a change is a 503 and is lost whole, until there is room again', async (t) => {
  const seed = { SEED_ADMIN_EMAIL: ADMIN.email, SEED_ADMIN_PASSWORD: ADMIN.password };
  const env = { ...(await freshEnv(t, { sqlite: true })), ...seed };
  const server = await startServerProcess(t, env);
  const limitFiles = (bytes) => execFileSync('prlimit', [`--pid=${server.child.pid}`, `--fsize=${bytes}:`]);
  const signIn = () => createBrowser(server.url).api('POST', '/auth/token', ADMIN);
  const { api } = createBrowser(server.url, bearer((await signIn()).json.access_token));
  const added = [ADMIN.email];
  async function add(email) {
    const { status } = await api('POST', '/api/users', { email });
    if (status === 201) added.push(email);
    return status;
  }

  // Room for a few commits, and then for a part of one.
  limitFiles(statSync(join(env.DATA_DIR, 'gatehouse.sqlite-wal')).size + 150_000);
  const statuses = [];
  for (let n = 0; n < 20; n++) statuses.push(await add(`person${n}@example.com`));
  t.regex(statuses.join(' '), /^(201 )+(503 ?)+$/);
  t.like(await signIn(), { status: 503, json: { code: 'unavailable' } });
  t.is((await api('GET', '/auth/me')).status, 200);

  limitFiles('unlimited');
  t.is(await add('later@example.com'), 201);
  t.is((await signIn()).status, 200);
  added.sort();
  t.deepEqual((await everyItem(api, '/api/users?')).map(({ email }) => email).sort(), added);
  t.deepEqual((await everyItem(api, '/api/audit?action=user.created')).map(({ target }) => target).sort(), added);
  t.notRegex(server.stderr, /"level":"error"/);
});
