import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { startGate } from '../support/apps.ts';
import { addPasskey, signInWithPasskey } from '../support/authenticator.ts';
import { bearer } from '../support/browser.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { startPostgres } from '../support/postgres.ts';
import { runCommand } from '../support/process.ts';
import { everyItem } from '../support/team.ts';
import { addTotp } from '../support/totp.ts';
import { postgresEnv, temporaryFolder } from '../support/workspace.ts';

const [ADA, BOB, GONE] = ['ada@example.com', 'žofie@example.com', 'gone@example.com'];

/** Everything that people can store, made the way they would. */
async function fill({ signedIn, addUser, clock }) {
  const { browser: ada } = await signedIn(ADA, { role: 'admin', name: 'Adä "A" \\ 😀', groups: ['ops', 'Dev'] });
  const token = async (app) => (await ada.api('POST', '/auth/tokens', { name: 'script', app })).json.token;
  const tokens = { api: await token(undefined), wiki: await token('wiki') };
  const { authenticator } = await addPasskey(ada);
  await ada.api('PATCH', `/api/users/${(await addUser(GONE)).id}`, { active: false });
  return { tokens, authenticator, ...(await addTotp((await signedIn(BOB)).browser, clock)) };
}

async function contentOf({ newBrowser }, { tokens }) {
  const { api } = newBrowser(bearer(tokens.api));
  return {
    users: await everyItem(api, '/api/users?limit=2'),
    audit: (await everyItem(api, '/api/audit?limit=5')).sort((a, b) => b.id - a.id),
    signingKey: (await api('GET', '/.well-known/jwks.json')).json,
  };
}

async function checkWaysIn(t, { newBrowser }, wiki, stored) {
  const { tokens, authenticator, app, recoveryCodes } = stored;
  const signIn = async (email, code = undefined) =>
    (await newBrowser().api('POST', '/auth/token', { email, password: PASSWORD, code })).status;
  t.is(await signIn(GONE), 401);
  t.is(await signIn(BOB), 401);
  t.is(await signIn(BOB, stored.spentCode), 401, 'the code that was used before the move stays spent');
  stored.spentCode = app.nextCode();
  t.is(await signIn(BOB, stored.spentCode), 200);
  t.is(await signIn(BOB, recoveryCodes.pop()), 200);

  const browser = newBrowser();
  await signInWithPasskey(browser, authenticator);
  t.is(await browser.whoAmI(), ADA);
  t.like((await newBrowser().get(`${wiki}/`, bearer(tokens.wiki))).json, { headers: { 'remote-user': ADA } });
}

test('from SQLite to PostgreSQL and back, under new keys each time, nothing is lost and everything works', async (t) => {
  const postgres = await startPostgres();
  t.teardown(postgres.close);
  const folder = temporaryFolder(t);
  const first = await startGate(t, { sqlite: true });
  const stored = await fill(first);

  /** As the manual has it: back up, stop, restore, and start at the same address. */
  async function move(source, settings, options = []) {
    const before = await contentOf(source, stored);
    const file = join(folder, 'backup');
    t.like(await runCommand(t, ['backup', file], { env: source.env }), { code: 0 });
    await source.server.close();
    const env = { ...first.env, ...settings };
    t.like(await runCommand(t, ['restore', file, ...options], { env }), { code: 0 });
    const target = await startGatehouse(t, { beside: first, env });

    const after = await contentOf(target, stored);
    t.like(after.audit.shift(), { action: 'backup.restored', detail: { users: 3 } });
    t.deepEqual(after, before);
    await checkWaysIn(t, target, first.wiki, stored);
    return target;
  }

  const second = await move(first, await postgresEnv(t, postgres.url));
  t.is(second.services.db.engine, 'postgres');
  const keyFile = join(folder, 'old.key');
  writeFileSync(keyFile, second.env.ENCRYPTION_KEY);
  const third = await move(second, { DATA_DIR: join(folder, 'data') }, ['--old-key-file', keyFile]);
  t.is(third.services.db.engine, 'sqlite');
});
