import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { loadSettings } from '../../server/config/load.ts';
import { createCipher } from '../../server/core/secrets.ts';
import { connect } from '../../server/db/connect.ts';
import { issuePasswordLink } from '../../server/identity/links/links.ts';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { writeBackup } from '../../server/operations/backup/backup.ts';
import { decode, encode, FORMAT_VERSION } from '../../server/operations/backup/format.ts';
import { restoreBackup } from '../../server/operations/backup/restore.ts';
import { LEFT_OUT, TABLES } from '../../server/operations/backup/tables.ts';
import { bearer } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { BUILT_COMMAND, runCommand } from '../support/process.ts';
import { tableNames } from '../support/schema.ts';
import { freshEnv, temporaryFolder } from '../support/workspace.ts';

const KEYS = { JWT_SECRET_KEY: 'source-jwt-key-'.repeat(3), ENCRYPTION_KEY: 'source-encryption-key-'.repeat(2) };
const OTHER_KEY = 'target-encryption-key-'.repeat(2);

/** A running server with a signed-in admin, a token and an encrypted secret, and a backup of it. */
async function backedUp(t, options = {}) {
  const source = await startGatehouse(t, { sqlite: true, ...options });
  const { services } = source;
  const { user, browser } = await source.signedIn('ada@example.com', { role: 'admin', name: 'Adä "A"\\ 😀' });
  const { secret: token } = await createToken(services, {}, user.id, { name: 'script', days: null, app: null });
  const totp = { user_id: (await source.addUser('bob@example.com')).id, last_step: 7, created_at: 0 };
  const sealed_seed = await services.secrets.encrypt('the seed');
  await services.db.write(async (tx) => tx('totp').insert({ ...totp, sealed_seed }));
  const file = join(temporaryFolder(t), 'backup');
  const backUp = (options = {}) => writeBackup(services.settings, file, options);
  await backUp();
  return { ...source, user, browser, token, file, backUp };
}

const restore = (env, file, options = {}) => restoreBackup(loadSettings(env), file, options);
const seedOf = async ({ db, services }) => services.secrets.decrypt((await db('totp').first()).sealed_seed);

function addAuditEntries({ services }, length) {
  const rows = Array.from({ length }, (_, n) => ({ at: Date.now(), action: 'sign_in', detail: `{"n":${n}}` }));
  return services.db.write((tx) => tx.batchInsert('audit', rows, 200).transacting(tx));
}

/** What a database knows of its own processes and their clocks. */
const OWN_STATE = [
  'last_invalidation',
  'trusted_time',
  'clock_doubted_since',
  'clock_stepped_back_at',
  'apps_version',
  'reloads',
];

test('every table is either backed up with all its columns, or left out on purpose', async (t) => {
  const { db } = await startGatehouse(t);
  t.deepEqual([...TABLES.map(({ name }) => name), ...LEFT_OUT].sort(), (await tableNames(db)).sort());
  for (const { name, columns, encrypted } of TABLES) {
    const existing = Object.keys(await db(name).columnInfo()).filter(
      (column) => !(name === 'state' && OWN_STATE.includes(column)),
    );
    t.deepEqual([...columns].sort(), existing.sort(), name);
    t.is(
      encrypted,
      existing.find((column) => column.startsWith('sealed_')),
      name,
    );
  }
});

test('the commands move a running installation to another, without its sessions or links', async (t) => {
  const source = await backedUp(t);
  const { url: link } = await issuePasswordLink(source.services, {}, source.user.id, 'reset');
  await addAuditEntries(source, 2100);
  const backup = await runCommand(t, ['backup', source.file], { env: source.env });
  t.is(backup.code, 0);
  t.regex(backup.stdout, /^Backed up 2 users, 1 token and 2,105 audit entries to /);
  t.is(backup.stderr, 'The file holds the keys that Gatehouse generated. Guard it like a password.\n');
  t.is(statSync(source.file).mode & 0o777, 0o600);
  t.false(readFileSync(source.file, 'utf8').includes(/token=([0-9a-f]+)/.exec(link)[1]));

  const env = await freshEnv(t);
  const restored = await runCommand(t, ['restore', source.file], { env });
  t.is(restored.code, 0);
  t.regex(restored.stderr, /^Warning: revocations made since 20\S+Z are undone/);

  const target = await startGatehouse(t, { sqlite: true, env });
  t.deepEqual(await target.db('users').orderBy('id'), await source.db('users').orderBy('id'));
  t.deepEqual((await target.audit()).slice(0, -1), await source.audit());
  t.like((await target.audit()).at(-1), { action: 'backup.restored', actor: 'command line', detail: { users: 2 } });
  t.is(await seedOf(target), 'the seed');
  t.is(await target.browser.whoAmI(bearer(source.token)), 'ada@example.com');
  t.is(await target.browser.whoAmI(bearer(source.browser.cookies.get('access_token'))), undefined);
  t.is(await (await target.signIn('ada@example.com')).whoAmI(), 'ada@example.com');
  t.is(await target.server.instance.setupLink(), undefined);
});

test('an assertion that was signed out stays barred after a restore, and another still works', async (t) => {
  const { edge, newBrowser, file, backUp } = await backedUp(t, { cloudflare: true });
  const [left, stayed] = [await edge.headersFor('left@example.com'), await edge.headersFor('stayed@example.com')];
  const browser = newBrowser();
  await browser.submit(await browser.get('/logout', left), {}, { headers: left });
  await newBrowser().whoAmI(stayed);
  await backUp();

  const target = await startGatehouse(t, { env: edge.env });
  await restore(target.env, file);
  t.is(await target.newBrowser().whoAmI(left), undefined);
  t.is(await target.newBrowser().whoAmI(stayed), 'stayed@example.com');
});

test.serial('a backup is one moment, whatever another process writes while it is being taken', async (t) => {
  const { server, env, file, backUp } = await backedUp(t, { sqlite: false });
  await server.close();
  const args = [BUILT_COMMAND, 'users', 'add', 'late@example.com'];
  const links = [];
  await backUp({
    // Blocking, so that the write lands between two of the backup's queries.
    progress: () => links.length > 0 || links.push(execFileSync(process.execPath, args, { env, stdio: 'pipe' })),
  });
  t.notRegex(readFileSync(file, 'utf8'), /late@example\.com/);
  await backUp();
  t.regex(readFileSync(file, 'utf8'), /late@example\.com/);
});

test('generated keys travel in the file, and keys from the environment never do', async (t) => {
  const generated = await backedUp(t);
  const env = await freshEnv(t, { sqlite: true });
  await restore(env, generated.file);
  for (const name of ['jwt-secret.key', 'encryption.key']) {
    t.is(readFileSync(join(env.DATA_DIR, name), 'utf8'), readFileSync(join(generated.env.DATA_DIR, name), 'utf8'));
    t.is(statSync(join(env.DATA_DIR, name)).mode & 0o777, 0o600);
  }

  const { file } = await backedUp(t, { env: KEYS });
  t.deepEqual(JSON.parse(readFileSync(file, 'utf8').split('\n')[0]).keys, {});
  t.notRegex(readFileSync(file, 'utf8'), /source-jwt-key|source-encryption-key|the seed/);
});

test('secrets that no key at hand decrypts are refused, and the old key lets them move to a new one', async (t) => {
  const { file } = await backedUp(t, { env: KEYS });
  const env = { ...(await freshEnv(t)), ENCRYPTION_KEY: OTHER_KEY };
  await t.throwsAsync(restore(env, file), { message: /No key at hand decrypts 1 of .*ENCRYPTION_KEY.*--old-key-file/ });
  t.false(existsSync(env.DATA_DIR));

  writeFileSync(`${file}.key`, `${KEYS.ENCRYPTION_KEY}\r\n`);
  t.is((await runCommand(t, ['restore', file, '--old-key-file', `${file}.key`], { env })).code, 0);
  t.is(await seedOf(await startGatehouse(t, { sqlite: true, env })), 'the seed');
});

test('a signing key that a newer one has replaced stands in the way of nothing', async (t) => {
  const { services, backUp, file } = await backedUp(t);
  const addKey = async (id, cipher) => {
    const key = { id, sealed_key: await cipher.encrypt(id), created_at: 0 };
    await services.db.write(async (tx) => tx('signing_keys').insert(key));
  };
  await services.db.write(async (tx) => tx('signing_keys').delete());
  await addKey('lost', createCipher(OTHER_KEY));
  t.is((await backUp()).unreadableSecrets, 1);
  const target = await startGatehouse(t);
  await t.throwsAsync(restore(target.env, file), { message: /No key at hand/ });

  await addKey('new', services.secrets);
  t.is((await backUp()).unreadableSecrets, 0);
  await restore(target.env, file);
  t.deepEqual(await target.db('signing_keys').pluck('id'), ['new']);
});

test('a backup warns when the key in force does not fit the database', async (t) => {
  const { env, file } = await backedUp(t, { env: KEYS });
  const { code, stderr } = await runCommand(t, ['backup', file], { env: { ...env, ENCRYPTION_KEY: '' } });
  t.is(code, 0);
  t.regex(stderr, /^Warning: .* cannot decrypt 1 stored secret\./);
  t.false(existsSync(join(env.DATA_DIR, 'encryption.key')));
});

test('a target that was only started takes a backup, and keeps its own key', async (t) => {
  const source = await backedUp(t);
  const target = await startGatehouse(t);
  await addAuditEntries(target, 3);
  const key = { id: 'own', sealed_key: await target.services.secrets.encrypt('own'), created_at: 0 };
  await target.services.db.write(async (tx) => tx('signing_keys').insert(key));

  await restore(target.env, source.file);
  t.is(await seedOf(target), 'the seed');
  t.deepEqual((await target.audit()).slice(0, -1), await source.audit());
  t.deepEqual(await target.db('signing_keys').pluck('id'), await source.db('signing_keys').pluck('id'));
});

test('a database that has users is refused, and left as it was', async (t) => {
  const { file } = await backedUp(t);
  const { env, addUser, emails, audit } = await startGatehouse(t);
  await addUser('eve@example.com');
  const { code, stderr } = await runCommand(t, ['restore', file], { env });
  t.is(code, 1);
  t.regex(stderr, /already has users/);
  t.deepEqual([await emails(), (await audit()).length], [['eve@example.com'], 1]);
});

test('a file that is cut off at any byte, or has any byte changed, is refused before anything is written', async (t) => {
  const { file } = await backedUp(t);
  const env = await freshEnv(t, { sqlite: true });
  const whole = readFileSync(file);
  const position = fc.nat(whole.length - 1);
  const lineEnds = [...whole.keys()].filter((at) => whole[at] === 0x0a);
  const examples = [0, ...lineEnds, ...lineEnds.slice(0, -1).map((at) => at + 1)].map((at) => [at]);
  const refusal = async (bytes) => {
    writeFileSync(file, bytes);
    return restore(env, file).then(
      () => 'restored',
      ({ message }) => message,
    );
  };

  const cut = fc.asyncProperty(position, async (at) => /cut off/.test(await refusal(whole.subarray(0, at))));
  await fc.assert(cut, { seed: 7, numRuns: 200, examples });
  const changed = fc.asyncProperty(position, fc.integer({ min: 1, max: 255 }), async (at, bits) =>
    /damaged|cut off|not a Gatehouse backup|newer release/.test(
      await refusal(Buffer.from(whole).fill(whole[at] ^ bits, at, at + 1)),
    ),
  );
  await fc.assert(changed, { seed: 7, numRuns: 200 });
  t.regex(await refusal(Buffer.concat([whole, whole])), /something follows its last line/);
  t.false(existsSync(env.DATA_DIR));
  t.is(await refusal(whole), 'restored');
});

test('a newer format, another kind of file, a folder and a missing file are each named for what they are', async (t) => {
  const source = await backedUp(t);
  const env = await freshEnv(t, { sqlite: true });
  writeFileSync(
    source.file,
    readFileSync(source.file, 'utf8').replace(`"version":${FORMAT_VERSION},`, '"version":99,'),
  );
  for (const [file, message] of [
    [source.file, /format 99, from a newer release/],
    [join(source.env.DATA_DIR, 'encryption.key'), /not a Gatehouse backup/],
    [source.env.DATA_DIR, /not a plain file/],
    [`${source.file}.missing`, /Cannot read .*ENOENT/],
  ]) {
    await t.throwsAsync(restore(env, file), { message });
  }
  t.false(existsSync(env.DATA_DIR));
});

test('a row that the database refuses undoes the whole restore', async (t) => {
  const { file } = await backedUp(t);
  const { header, rows } = await decode([readFileSync(file)]);
  const pages = [];
  for await (const { table, row } of rows) pages.push([table, [row]]);
  await writeFile(`${file}.twice`, encode(header, [...pages, pages.at(-1)]));

  const target = await startGatehouse(t);
  await addAuditEntries(target, 1);
  await t.throwsAsync(restore(target.env, `${file}.twice`), { message: /unique/i });
  t.deepEqual([await target.emails(), (await target.audit()).length], [[], 1]);
  t.truthy(await target.server.instance.setupLink());
  t.is((await restore(target.env, file)).rows.users, 2);
});

test('a backup replaces an earlier backup and nothing else, and an interrupted one leaves no trace', async (t) => {
  const { file, backUp, services, env } = await backedUp(t);
  const before = readFileSync(file, 'utf8');
  const interruption = new AbortController();
  await t.throwsAsync(backUp({ signal: interruption.signal, progress: () => interruption.abort(new Error('stop')) }), {
    message: 'stop',
  });
  t.is(readFileSync(file, 'utf8'), before);
  t.deepEqual(readdirSync(dirname(file)), ['backup']);

  symlinkSync(file, `${file}.link`);
  for (const path of [join(env.DATA_DIR, 'jwt-secret.key'), env.DATA_DIR, `${file}.link`]) {
    await t.throwsAsync(writeBackup(services.settings, path), { message: /exists and is not a Gatehouse backup/ });
  }
  await t.throwsAsync(writeBackup(services.settings, `${file}.d/file`), { message: /Cannot write to .*ENOENT/ });

  rmSync(file);
  writeFileSync(file, '', { mode: 0o644 });
  await backUp();
  t.is(statSync(file).mode & 0o777, 0o600);
});

test('a backup never migrates: a database from an older release is refused', async (t) => {
  const { services, server } = await startGatehouse(t);
  await server.close();
  const db = connect(services.settings, { connections: 1 });
  t.teardown(() => db.destroy());
  await db.migrate.down();
  const file = join(temporaryFolder(t), 'backup');
  await t.throwsAsync(writeBackup(services.settings, file), { message: /older release/ });
  t.is((await db.migrate.list())[1].length, 1);
});
