import { hashSync } from '@node-rs/bcrypt';
import test from 'ava';
import { wordsOf } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { IMPORT_PATH, importFile, previewImport } from '../support/imports.ts';
import { runCommand } from '../support/process.ts';
import { linkTo, readCsv, startTeam } from '../support/team.ts';
import { addTotp } from '../support/totp.ts';

const TEAM = `Name,Email,Role,Groups
Ada <b>,ada@example.com,Admin,"ops, dev"
Changed,ROOT@example.com,viewer,ops
Kim,kim@example.com,,
Kim,kim@example.com,,`;

test('an import shows each row first, and then adds only those who are new', async (t) => {
  const { admin, api, emails, audit, root, db } = await startTeam(t);
  const preview = await previewImport(admin, TEAM);
  t.regex(wordsOf(preview), /2 people will be added\. 1 row names someone who is here already.*1 row repeats another/);
  t.regex(wordsOf(preview), /1 new admin: ada@example.com/);
  t.false(preview.text.includes('Ada <b>'));
  t.deepEqual(await emails(), ['root@example.com']);

  t.regex(wordsOf(await admin.follow(admin.submit(preview, { invite: 'nobody' }))), /Added 2 people/);
  t.like((await api('GET', '/api/users')).json.items, [
    { email: 'ada@example.com', name: 'Ada <b>', role: 'admin', groups: ['ops', 'dev'], username: 'ada' },
    { email: 'kim@example.com', role: 'analyst', groups: [] },
    { name: root.name, role: 'admin', groups: [] },
  ]);
  t.like((await audit()).slice(-3), [
    { action: 'user.created', actor: root.email, target: 'ada@example.com', detail: { after: { role: 'admin' } } },
    { action: 'user.created', target: 'kim@example.com' },
    { action: 'users.imported', detail: { people: 2, invited: 0 } },
  ]);
  // Nobody asked for invitations, so their mailbox is no way in.
  t.deepEqual(await db('users').whereNotNull('invited_at').pluck('email'), [root.email]);
  t.deepEqual(await db('links'), []);
  t.regex(wordsOf(await previewImport(admin, TEAM)), /Nobody will be added/);
});

test('one wrong row stops a whole import, even if the form is sent all the same', async (t) => {
  const { admin, emails } = await startTeam(t);
  const preview = await previewImport(admin, `${TEAM}\nKimberly,kim@example.com,,\nBo,bo.example.com,,`);
  t.is(preview.status, 400);
  t.regex(
    wordsOf(preview),
    /2 rows are wrong, so nobody is added.*Line 4 has this address too.*“bo.example.com” is not/,
  );
  t.not((await admin.submit(preview, { version: 'made up' })).status, 302);
  t.is((await admin.submit(preview, { source: 'made up' })).status, 403);
  t.deepEqual(await emails(), ['root@example.com']);
});

test('an import that fails half way leaves nobody behind', async (t) => {
  const { admin, emails, db } = await startTeam(t);
  await db.schema.alterTable('links', (table) => table.renameColumn('purpose', 'broken'));
  t.is((await importFile(admin, TEAM, { invite: 'all' })).status, 500);
  t.deepEqual(await emails(), ['root@example.com']);
  t.deepEqual(await db('usernames').pluck('id'), ['root']);
});

test('a preview that has been overtaken is shown again, and not applied', async (t) => {
  const { admin, emails, addUser } = await startTeam(t);
  const preview = await previewImport(admin, TEAM);
  await addUser('kim@other.example');
  const again = await admin.submit(preview);
  t.is(again.status, 409);
  t.regex(wordsOf(again), /Nothing was imported.*kim@example.com · kim2/);
  t.is((await emails()).length, 2);
  t.is((await admin.submit(again, { invite: 'nobody' })).status, 302);
  t.is((await emails()).length, 4);
});

test('pasted people are kept in the form when they cannot be read, and a domain can be given afterwards', async (t) => {
  const { admin, emails } = await startTeam(t);
  const form = await admin.get(IMPORT_PATH);
  t.regex(wordsOf(await admin.submit(form)), /Choose a file, or paste/);
  t.regex(wordsOf(await previewImport(admin, TEAM, { text: 'a@example.com' })), /but not both/);
  t.regex(wordsOf(await previewImport(admin, Buffer.alloc(5 * 2 ** 20 + 1, 'a'))), /larger than the limit of 5 MiB/);
  t.regex(wordsOf(await admin.submit(form, { text: 'email\n"ada' })), /email "ada Line 2: a quotation mark/);

  const wrong = await admin.submit(form, { text: 'ada:x\r\nkim:y' });
  t.regex(wordsOf(wrong), /What you pasted ada:x kim:y/);
  const right = await admin.submit(wrong, { domain: 'example.com', text: 'ada:x\nkim:y' });
  t.is((await emails()).length, 1);
  await admin.submit(right, { invite: 'nobody' });
  t.deepEqual(await emails(), ['ada@example.com', 'kim@example.com', 'root@example.com']);
});

test('an import never gives one username to two people, or a former one unasked', async (t) => {
  const { admin, api, addUser, db } = await startTeam(t);
  await addUser('ada@bücher.example');
  for (const name of ['kim', 'sam']) await api('DELETE', `/api/users/${(await addUser(`${name}@gone.example`)).id}`);
  t.regex(wordsOf(await previewImport(admin, 'email,username\nx@example.com,Ada')), /“ada” belongs to ada@bücher/);
  t.regex(wordsOf(await previewImport(admin, 'email,username\nx@example.com,z\ny@example.com,z')), /belongs to x@/);

  const content = `email,username
ada@xn--bcher-kva.example,
bo@example.com,
b@example.com,bo
bo@other.example,Bo Lee
kim@example.com,
sam@example.com,sam
admin@example.com,`;
  const preview = await previewImport(admin, content);
  t.regex(wordsOf(preview), /“Bo Lee” cannot be a username.*Someone had the username “sam” before/);
  await admin.submit(preview, { invite: 'nobody' });
  const users = await db('users').orderBy('username');
  t.deepEqual(
    users.map(({ username, email }) => `${username} ${email}`),
    [
      'ada ada@bücher.example',
      'admin2 admin@example.com',
      'bo b@example.com',
      'bo2 bo@example.com',
      'bo3 bo@other.example',
      'kim2 kim@example.com',
      'root root@example.com',
      'sam sam@example.com',
    ],
  );
  for (const { id, username } of users) t.like(await db('usernames').where({ id: username }).first(), { user_id: id });
});

test('the People page shows who has a second factor, and exports a file that imports again', async (t) => {
  const { admin, api, addUser, signedIn, clock, emails } = await startTeam(t);
  await addTotp(
    (await signedIn('ada@example.com', { name: '=1+1;@cmd, "Ada"', groups: ['-ops', 'dev'] })).browser,
    clock,
  );
  await addUser('+kim@example.com', { name: "'-Kim", guest: true, expiresAt: Date.UTC(2099, 0, 1, 9), username: 'k' });
  await api('PATCH', `/api/users/${(await addUser('zoë@example.com', { role: 'viewer' })).id}`, { active: false });
  const page = await admin.get('/admin/users');
  t.regex(wordsOf(page), /ada@example.com analyst -ops dev Yes .* root@example.com admin No /);

  const file = await admin.get(linkTo(page, 'Download CSV'));
  t.like(readCsv(file.text)[1], { name: `'=1+1;'@cmd, "Ada"`, second_factor: 'yes' });
  const filtered = await admin.get(linkTo(await admin.get('/admin/users?group=dev'), 'Download CSV'));
  t.is(readCsv(filtered.text).length, 1);

  const everyone = async () =>
    (await api('GET', '/api/users')).json.items.map(({ id, created_at, last_sign_in_at, ...kept }) => kept);
  const before = await everyone();
  for (const { id } of (await api('GET', '/api/users')).json.items) await api('DELETE', `/api/users/${id}`);
  t.deepEqual(await emails(), ['root@example.com']);
  await importFile(admin, file.bytes);
  t.deepEqual(await everyone(), before);
});

test('10,000 people are imported while others go on signing in, and are all exported', async (t) => {
  const { admin, db, signIn } = await startTeam(t);
  const rows = Array.from({ length: 10_000 }, (_, index) => `info@d${index}.example,Person ${index},staff`);
  let isDone = false;
  const importing = importFile(admin, `email,name,groups\n${rows.join('\n')}`).finally(() => {
    isDone = true;
  });
  while (!isDone) await signIn('root@example.com');
  t.is((await importing).status, 302);
  t.like(await db('users').where({ email: 'info@d9999.example' }).first(), { username: 'info10000' });
  t.is((await admin.get('/api/users.csv')).text.split('\r\n').length, 10_003);
});

test('users import shows the rows, changes nothing on a dry run or a wrong row, and prints links if asked', async (t) => {
  const { env, url, emails, signIn, browser } = await startTeam(t);
  const run = (input, ...args) =>
    runCommand(t, ['users', 'import', '-', ...args], { env: { ...env, SERVER_URL: url }, input });
  const input = `ada:${hashSync(PASSWORD, 4)}\nkim:$apr1$abcdefgh$0123456789abcdefghijkl\n`;

  const wrong = await run(input);
  t.is(wrong.code, 1);
  t.regex(wrong.stderr, /Line 1 is wrong: “ada” is not an email address.*2 rows are wrong, so nobody is added/s);
  const dry = await run(input, '--domain', 'example.com', '--dry-run');
  t.is(dry.code, 0);
  t.regex(dry.stdout, /^1 +add +ada@example.com +ada +analyst +- +keeps password/m);
  t.regex(dry.stderr, /Line 2: The password cannot be kept: it is stored as Apache’s MD5/);
  t.deepEqual(await emails(), ['root@example.com']);

  const done = await run(input, '--domain', 'example.com', '--invite', 'lost');
  t.is(done.code, 0);
  await signIn('ada@example.com');
  const [[, email, link], ...others] = done.stdout.matchAll(/^(\S+) +(http\S+)$/gm);
  t.deepEqual([email, others], ['kim@example.com', []]);
  t.is((await browser.submit(await browser.get(link), { password: PASSWORD })).location, '/dashboard');
});

test('users set-groups replaces the groups, and refuses a name that is none', async (t) => {
  const { env, addUser, api } = await startTeam(t);
  const { id } = await addUser('ada@example.com', { groups: ['old'] });
  const run = (...groups) => runCommand(t, ['users', 'set-groups', 'ada@example.com', ...groups], { env });
  t.like(await run('ops,dev', 'qa'), { code: 0, stdout: 'ada@example.com is in ops, dev and qa.\n' });
  t.is((await run('a/b')).code, 2);
  t.deepEqual((await api('GET', `/api/users/${id}`)).json.groups, ['ops', 'dev', 'qa']);
  t.like(await run(), { code: 0, stdout: 'ada@example.com is in no group.\n' });
});
