import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { migrateDatabase } from '../../server/core/core.ts';
import { sqlitePath } from '../../server/db/connect.ts';
import { addUser } from '../../server/identity/users/changes.ts';
import { serve } from '../../server/serve.ts';
import { createBrowser } from './browser.ts';
import { startEdge } from './edge.ts';
import { freshEnv } from './workspace.ts';

export const PASSWORD = 'plum river lantern 42';
export { DAY, HOUR, MINUTE, SECOND } from '../../server/core/time.ts';

/** The real time, plus however far a test has moved it. */
export function createClock() {
  let offset = 0;
  let frozenAt: number;
  return {
    now: () => (frozenAt ?? Date.now()) + offset,
    /** From here on only `advance` moves it, so that a test of an exact limit cannot be overtaken. */
    freeze() {
      frozenAt ??= Date.now();
    },
    advance(milliseconds) {
      offset += milliseconds;
    },
  };
}

let passwordHash: Promise<string>;
let emptyDatabase: Promise<Buffer>;

/** Migrating takes a third of a typical test, so a file's first test does it and the others copy the result. */
async function layEmptyDatabase(settings) {
  emptyDatabase ??= migrateDatabase(settings).then(() => readFileSync(sqlitePath(settings)));
  const bytes = await emptyDatabase;
  mkdirSync(settings.dataDir, { recursive: true, mode: 0o700 });
  writeFileSync(sqlitePath(settings), bytes, { mode: 0o600 });
}

/**
 * A real server on a free port, with its own database.
 * `cloudflare` turns Access on against the stand-in edge, `env` adds settings, `instance` becomes instance.yaml, and
 * `beside` makes this a second server on another's database, edge and clock.
 */
export async function startGatehouse(
  t,
  { cloudflare = false, env = {}, instance = undefined, sqlite = false, beside = undefined } = {},
) {
  const base = beside ? { ...beside.env, PORT: '0' } : await freshEnv(t, { instance, sqlite });
  const clock = beside?.clock ?? createClock();
  const edge = beside?.edge ?? (await startEdge(clock.now));
  if (!beside) t.teardown(edge.close);

  const logs = [];
  const fullEnv = { ...base, LOG_LEVEL: 'debug', ...(cloudflare ? edge.env : {}), ...env };
  if (!beside && !env.DATA_DIR && !fullEnv.DATABASE_URL) await layEmptyDatabase({ dataDir: base.DATA_DIR });
  const server = await serve(fullEnv, {
    clock: clock.now,
    logStream: { write: (line) => logs.push(JSON.parse(line)) },
  });
  t.teardown(server.close);
  const { services } = server.instance;
  const url = `http://localhost:${server.port}`;
  const newBrowser = (alwaysSend = {}) => createBrowser(url, alwaysSend);

  const gatehouse = {
    url,
    env: fullEnv,
    server,
    services,
    db: services.db.read,
    clock,
    edge,
    logs,
    browser: newBrowser(),
    newBrowser,

    /** Adds someone as an admin would, with PASSWORD unless `password` is false. */
    async addUser(email, { password = true, ...fields } = {}) {
      passwordHash ??= services.hasher.hash(PASSWORD);
      const added = await addUser(
        services,
        { name: 'test' },
        { email, passwordHash: password ? await passwordHash : undefined, ...fields },
      );
      if (!added.ok) throw new Error(added.reason);
      return added.user;
    },

    /** Fills in the password form, and returns the browser. */
    async signIn(email, browser = newBrowser()) {
      const reply = await browser.submit(await browser.get('/login/password'), { email, password: PASSWORD });
      if (reply.location !== '/dashboard')
        throw new Error(`${email} was not signed in: ${reply.status} ${reply.location}`);
      return browser;
    },

    /** Adds someone and signs them in. */
    async signedIn(email, fields = {}) {
      const user = await gatehouse.addUser(email, fields);
      return { user, browser: await gatehouse.signIn(email) };
    },

    /** Oldest first, with the refusals that were still waiting to be written. */
    async audit(action = undefined) {
      await services.deferred.flush();
      const rows = await services.db
        .read('audit')
        .where(action ? { action } : {})
        .orderBy('id');
      return rows.map((row) => ({ ...row, detail: JSON.parse(row.detail) }));
    },

    emails: () => services.db.read('users').orderBy('email').pluck('email'),
  };
  return gatehouse;
}
