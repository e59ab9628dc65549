import test from 'ava';
import { wordsOf } from '../support/browser.ts';
import { startMailbox } from '../support/mailbox.ts';
import { startPanel } from '../support/panel.ts';
import { runCommand } from '../support/process.ts';

const ADMINS = { allow: { roles: ['admin'] } };

async function startWithFile(t) {
  const panel = await startPanel(t, { instance: { apps: [] } });
  const { admin, api, writeInstance } = panel;
  return {
    ...panel,
    async apply(...apps) {
      writeInstance({ apps });
      return wordsOf(await admin.follow(admin.submit(await admin.get('/admin/apps'))));
    },
    allowOf: async (name) => (await api('GET', `/api/apps/${name}`)).json.allow,
  };
}

test('a file that is cut off before an allow does not open that app to everyone', async (t) => {
  const { apply, allowOf, keysOf, addApp, env, url } = await startWithFile(t);
  await apply(keysOf('wiki', ADMINS));
  await addApp('notes', ADMINS);
  const cut = (name, keys = {}) => keysOf(name, { allow: undefined, ...keys });
  for (const apps of [[cut('wiki')], [cut('wiki', { name: 'renamed' })], [keysOf('wiki', ADMINS), cut('notes')]])
    t.regex(await apply(...apps), /Nothing was changed.* has no allow.*allow: everyone/);
  const refused = await runCommand(t, ['reload'], { env: { ...env, SERVER_URL: url } });
  t.like(refused, { code: 2, stdout: '' });
  t.regex(refused.stderr, /notes has no allow/);
  t.like([await allowOf('wiki'), await allowOf('notes')], [ADMINS.allow, ADMINS.allow]);

  await apply(keysOf('wiki'), cut('new-one'));
  t.deepEqual([await allowOf('wiki'), await allowOf('new-one')], ['everyone', 'everyone']);
});

test('the button applies only the file that its page was about', async (t) => {
  const { admin, writeInstance, keysOf, api } = await startWithFile(t);
  writeInstance({ apps: [keysOf('wiki', ADMINS)] });
  const page = await admin.get('/admin/apps');
  writeInstance({ apps: [keysOf('wiki', ADMINS), keysOf('half-typed', { allow: undefined })] });
  t.regex(wordsOf(await admin.follow(admin.submit(page))), /Nothing was changed.*has changed since/);
  t.deepEqual((await api('GET', '/api/apps')).json.items, []);
});

test("a reload says when it puts the panel's forgotten app back in force", async (t) => {
  const { apply, addApp, keysOf } = await startWithFile(t);
  await addApp('wiki');
  t.notRegex(await apply(keysOf('wiki', ADMINS)), /in force again/);
  t.regex(await apply(), /The panel's app wiki is in force again, and admits every member/);
});

test('an edit says so when the end of a rule opens a path to the internet', async (t) => {
  const { admin, addApp } = await startPanel(t);
  await addApp('blog', { public: ['/'], rules: [{ path: '/admin', ...ADMINS }] });
  const form = await admin.get('/admin/apps/blog/edit');
  const reviewOf = async (change) => wordsOf(await admin.submit(form, change));
  t.regex(await reviewOf({ rule0_path: '', rule0_role: '' }), /Anyone on the internet will be able to open \/admin/);
  t.regex(await reviewOf({ rule0_methods: 'POST' }), /Anyone on the internet will be able to open \/admin/);
  t.regex(await reviewOf({ rule0_path: '/admni' }), /Anyone on the internet will be able to open \/admin/);
  t.notRegex(await reviewOf({ rule0_role: 'analyst' }), /Anyone on the internet/);
});

test('someone who was deactivated after asking for an app is not said, or told, to have it', async (t) => {
  const mailbox = await startMailbox(t);
  const { admin, addApp, signedIn, api } = await startPanel(t, { env: mailbox.env });
  await addApp('wiki', ADMINS);
  async function ask(email) {
    const { user, browser } = await signedIn(email);
    await browser.submit(await browser.get('/account/request?app=wiki'));
    t.regex((await mailbox.next()).subject, /asks for wiki/);
    return user;
  }
  await api('PATCH', `/api/users/${(await ask('ann@example.com')).id}`, { active: false });
  const answered = await admin.follow(admin.submit(await admin.get('/admin/apps'), { term: 'day' }));
  t.regex(wordsOf(answered), /ann@example.com has a grant, but is deactivated/);
  // Mail leaves in order, so one to Ann would come before this request's.
  await ask('bob@example.com');
});
