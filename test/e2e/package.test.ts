import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import test from 'ava';
import { VERSION } from '../../server/config/package.ts';
import { createBrowser, wordsOf } from '../support/browser.ts';
import { startEdge } from '../support/edge.ts';
import { listening, ROOT, startProcess } from '../support/process.ts';
import { temporaryFolder } from '../support/workspace.ts';

const SQLITE = join(ROOT, 'node_modules/sqlite3');
const MANIFEST = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const KOA = ['koa', '@koa/router'].map((name) => `${name}@${MANIFEST.dependencies[name]}`);

// What `npm run` adds would make the checkout's tools and settings those of the installation too.
const SHELL_ENV = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(npm_|INIT_CWD$|NODE_OPTIONS$)/.test(name))),
  PATH: process.env.PATH.split(delimiter)
    .filter((folder) => !folder.includes('node_modules'))
    .join(delimiter),
};

const HOST_APP = `
import { createGatehouse, type User } from 'gatehouse-auth';
import Koa from 'koa';

const gatehouse = await createGatehouse({ env: process.env });
const app = new Koa();
gatehouse.mount(app);
app.use(gatehouse.requireRole('analyst'));
app.use((ctx) => {
  const user: User = ctx.state.user;
  ctx.body = 'Reports for ' + user.email;
});
const server = app.listen(0, '127.0.0.1', () => {
  const address = server.address();
  console.log('listening on http://127.0.0.1:' + (typeof address === 'object' && address?.port));
});
`;

const [, MANUAL_EXAMPLE] = /```js\n(.*?)```/s.exec(readFileSync(join(ROOT, 'docs/library.md'), 'utf8'));

async function runToEnd(t, cwd, [program, ...args], env = {}) {
  const started = startProcess(t, program, args, { cwd, env: { ...SHELL_ENV, ...env } });
  if ((await started.exited) !== 0)
    throw new Error(`${program} ${args.join(' ')}:\n${started.stdout}${started.stderr}`);
  return started;
}

const run = async (...args) => (await runToEnd(...args)).stdout.trim();

/** The project's files as they stand, with nothing built. */
async function copyOfSource(t) {
  const folder = temporaryFolder(t);
  const files = await run(t, ROOT, ['git', 'ls-files', '--cached', '--others', '--exclude-standard']);
  for (const file of files.split('\n')) if (existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(folder, file));
  return folder;
}

/**
 * Installs with every script running, as a user does. To save minutes of compiling, sqlite3's installer is handed the
 * checkout's binary as the prebuilt one that it would otherwise download.
 */
async function install(t, cwd, args) {
  const prebuilds = temporaryFolder(t);
  const { version, binary } = JSON.parse(readFileSync(join(SQLITE, 'package.json'), 'utf8'));
  const name = `sqlite3-v${version}-napi-v${Math.max(...binary.napi_versions)}-${process.platform}-${process.arch}`;
  await run(t, SQLITE, ['tar', '-czf', join(prebuilds, `${name}.tar.gz`), 'build/Release/node_sqlite3.node']);
  const { stderr } = await runToEnd(
    t,
    cwd,
    ['npm', 'install', '--loglevel=warn', '--prefer-offline', '--no-audit', ...args],
    {
      npm_config_sqlite3_local_prebuilds: prebuilds,
    },
  );
  t.notRegex(stderr, /ERESOLVE|peer dep/i);
  // This fails for any dependency that is missing or of the wrong version.
  await run(t, cwd, ['npm', 'ls', '--all', ...(args.includes('--global') ? ['--global', '--prefix', cwd] : [])]);
}

function newProject(t, allowScripts) {
  const folder = temporaryFolder(t);
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ private: true, type: 'module', allowScripts }));
  return folder;
}

async function checkCommand(t, command, node) {
  const edge = await startEdge();
  t.teardown(edge.close);
  const env = { ...edge.env, PORT: '0', PATH: dirname(node) };
  const cwd = temporaryFolder(t);
  t.is(await run(t, cwd, [command, '--version'], env), VERSION);

  const server = await listening(startProcess(t, command, ['serve'], { cwd, env }));
  const browser = createBrowser(server.url);
  const page = await browser.get('/dashboard', await edge.headersFor('alice@example.com'));
  t.is(page.status, 200);
  t.regex(wordsOf(page), /alice@example\.com/);
  t.is((await browser.get(/rel="stylesheet" href="([^"]+)"/.exec(page.text)[1])).status, 200);
  t.regex(await run(t, cwd, [command, 'backup', 'file'], env), /^Backed up 1 user/);
  t.notRegex(await run(t, cwd, [command, 'doctor'], env), /^failed/m);
  t.is(server.stderr.replace(/^\{"level":"info".*\n/gm, ''), '');
}

async function checkLibrary(t, project, node) {
  const tsc = [join(ROOT, 'node_modules/.bin/tsc'), '--strict', '--module', 'nodenext', '--types', 'node'];
  writeFileSync(join(project, 'app.ts'), HOST_APP);
  writeFileSync(join(project, 'manual.ts'), MANUAL_EXAMPLE);
  await run(t, project, [...tsc, 'app.ts', 'manual.ts']);
  writeFileSync(join(project, 'wrong.ts'), HOST_APP.replace("'analyst'", "'boss'"));
  await t.throwsAsync(run(t, project, [...tsc, 'wrong.ts']), { message: /'"boss"' is not assignable/ });

  const edge = await startEdge();
  t.teardown(edge.close);
  const { url } = await listening(startProcess(t, node, [join(project, 'app.js')], { env: edge.env }));
  const page = await createBrowser(url).get('/reports', await edge.headersFor('alice@example.com'));
  t.is(page.text, 'Reports for alice@example.com');
}

test('from npm pack, the command installs globally, and it and the library work on Node 24', async (t) => {
  const source = await copyOfSource(t);
  symlinkSync(join(ROOT, 'node_modules'), join(source, 'node_modules'));
  const tarball = join(source, await run(t, source, ['npm', 'pack', '--silent']));

  const project = newProject(t, { sqlite3: true, node: true });
  await install(t, project, [tarball, ...KOA, 'node@24']);
  const node = join(project, 'node_modules/node/bin/node');
  t.regex(await run(t, project, [node, '--version']), /^v24\./);
  await checkLibrary(t, project, node);

  // The manual's command. Strictly, so that it holds when npm stops running scripts that nobody allowed.
  const prefix = temporaryFolder(t);
  mkdirSync(join(prefix, 'lib'));
  await install(t, prefix, [
    '--global',
    `--allow-scripts=sqlite3,${tarball}`,
    tarball,
    '--prefix',
    prefix,
    '--strict-allow-scripts',
  ]);
  rmSync(source, { recursive: true });
  await checkCommand(t, join(prefix, 'bin/gatehouse'), node);
  const installed = readdirSync(join(prefix, 'lib/node_modules/gatehouse-auth'));
  t.deepEqual(installed.filter((name) => !/^(README|LICENSE)/.test(name)).sort(), [
    'dist',
    'docs',
    'node_modules',
    'package.json',
    'views',
  ]);
});

test('from a git URL, the package builds itself, and the command and the library work', async (t) => {
  const source = await copyOfSource(t);
  const author = ['-c', 'user.name=Test', '-c', 'user.email=test@example.com'];
  for (const args of [['init'], ['add', '.'], [...author, 'commit', '--message=Source']])
    await run(t, source, ['git', ...args]);

  const project = newProject(t, { sqlite3: true });
  // Unlike the other project, this one has chosen Koa's types itself.
  const types = `@types/koa@${MANIFEST.peerDependencies['@types/koa']}`;
  await install(t, project, [`git+${pathToFileURL(source)}`, ...KOA, types]);
  rmSync(source, { recursive: true });
  await checkCommand(t, join(project, 'node_modules/.bin/gatehouse'), process.execPath);
  await checkLibrary(t, project, process.execPath);
});
