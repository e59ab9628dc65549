import { execFile, execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { eventually, freePort } from './loopback.ts';
import { startProcess } from './process.ts';
import { temporaryFolder } from './workspace.ts';

const DEBIAN_FOLDER = '/usr/lib/postgresql';

/** Debian keeps the server's programs off the PATH. */
function program(name) {
  const [newest] = existsSync(DEBIAN_FOLDER) ? readdirSync(DEBIAN_FOLDER).sort((a, b) => b - a) : [];
  return newest ? join(DEBIAN_FOLDER, newest, 'bin', name) : name;
}

/** PostgreSQL refuses to run as root. */
function serverAccount() {
  const id = (flag) => Number(execFileSync('id', [flag, 'postgres']));
  return process.getuid() === 0 ? { uid: id('-u'), gid: id('-g') } : {};
}

/**
 * A real PostgreSQL of its own, on a free loopback port. `close` ends it and removes its files. `files` are put in its
 * data folder, and `configuration` adds to its settings.
 */
export async function startPostgres({ files = {}, configuration = {} } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'gatehouse-postgres-'));
  const account = serverAccount();
  if (account.uid) chownSync(folder, account.uid, account.gid);
  const options = { ...account, cwd: folder, env: { PATH: process.env.PATH } };
  const password = randomBytes(16).toString('hex');
  writeFileSync(join(folder, 'password'), password);
  const access = ['--username=gatehouse', '--pwfile=password', '--auth=scram-sha-256'];
  // Sorting by language, as most installations do and SQLite does not.
  const locale = ['--encoding=UTF8', '--locale=C', '--locale-provider=icu', '--icu-locale=en-US'];
  await promisify(execFile)(program('initdb'), ['--pgdata=data', '--no-sync', ...access, ...locale], options);
  for (const [name, content] of Object.entries(files)) {
    writeFileSync(join(folder, 'data', name), content, { mode: 0o600 });
    if (account.uid) chownSync(join(folder, 'data', name), account.uid, account.gid);
  }

  const port = await freePort();
  const settings = {
    port,
    listen_addresses: '127.0.0.1',
    unix_socket_directories: '',
    max_connections: 300,
    fsync: 'off',
    ...configuration,
  };
  const args = ['-D', 'data', ...Object.entries(settings).map(([name, value]) => `--${name}=${value}`)];
  let running: { child: ReturnType<typeof spawn>; exited: Promise<unknown> };

  const postgres = {
    url: `postgres://gatehouse:${password}@127.0.0.1:${port}/postgres`,
    async start() {
      const child = spawn(program('postgres'), args, { ...options, stdio: ['ignore', 'ignore', 'pipe'] });
      running = { child, exited: once(child, 'close') };
      let log = '';
      child.stderr.on('data', (text) => {
        if (log.length < 10_000) log += text;
      });
      await eventually(() => {
        if (child.exitCode !== null) throw new Error(`PostgreSQL exited: ${log}`);
        return log.includes('ready to accept connections');
      });
    },
    async stop() {
      running.child.kill('SIGINT');
      await running.exited;
    },
    async close() {
      await postgres.stop();
      rmSync(folder, { recursive: true, force: true });
    },
  };
  await postgres.start();
  return postgres;
}

/** A real PgBouncer before `databaseUrl`, set up as Debian's is but for `settings`. Returns the URL that goes through it. */
export async function startPgBouncer(t, databaseUrl, settings = {}) {
  const url = new URL(databaseUrl);
  const folder = temporaryFolder(t);
  chmodSync(folder, 0o755);
  const port = await freePort();
  const own = {
    listen_addr: '127.0.0.1',
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'md5',
    auth_file: 'users',
  };
  const lines = Object.entries({ ...own, ...settings }).map(([name, value]) => `${name} = ${value}`);
  const ini = ['[databases]', `* = host=127.0.0.1 port=${url.port}`, '[pgbouncer]', ...lines, ''];
  writeFileSync(join(folder, 'pgbouncer.ini'), ini.join('\n'));
  writeFileSync(join(folder, 'users'), `"${url.username}" "${url.password}"\n`);
  const asUser = process.getuid() === 0 ? ['--user=postgres'] : [];
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  const run = startProcess(t, 'pgbouncer', [...asUser, 'pgbouncer.ini'], { cwd: folder, env });
  await eventually(() => {
    if (run.child.exitCode !== null) throw new Error(`PgBouncer exited: ${run.stderr}`);
    return run.stderr.includes('process up');
  });
  url.port = String(port);
  return url.href;
}

/** The network between Gatehouse and the database at `databaseUrl`. While it is cut, nothing passes and nothing fails. */
export async function startRelay(t, databaseUrl) {
  const url = new URL(databaseUrl);
  const target = Number(url.port);
  const sockets = new Set();
  let cut = false;
  const server = createServer((client) => {
    const database = connect(target, '127.0.0.1');
    for (const [from, to] of [
      [client, database],
      [database, client],
    ]) {
      sockets.add(from);
      from.on('data', (bytes) => to.write(bytes)).on('error', () => undefined);
      from.on('close', () => sockets.delete(from) && to.end());
      if (cut) from.pause();
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  url.port = String(server.address().port);
  return {
    url: url.href,
    cut() {
      cut = true;
      for (const socket of sockets) socket.pause();
    },
    mend() {
      cut = false;
      for (const socket of sockets) socket.resume();
    },
  };
}
