import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { findProgram } from './chromium.ts';
import { eventually, freePort, listenOnLoopback } from './loopback.ts';
import { startProcess } from './process.ts';
import { temporaryFolder } from './workspace.ts';

// Programs by other authors, which .ci/run installs. Each listens on loopback, and calls nobody.

async function untilListening(run, port) {
  await eventually(() => {
    if (run.child.exitCode !== null) throw new Error(`${run.child.spawnfile} exited: ${run.stdout}${run.stderr}`);
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => undefined,
    );
  }, `${run.child.spawnfile} to listen`);
}

export async function startNodeRed(t, flows) {
  const [folder, port] = [temporaryFolder(t), await freePort()];
  const settings = {
    uiHost: '127.0.0.1',
    uiPort: port,
    flowFile: 'flows.json',
    credentialSecret: false,
    telemetry: { enabled: false, updateNotification: false },
    externalModules: { autoInstall: false, palette: { allowInstall: false }, modules: { allowInstall: false } },
    editorTheme: { tours: false, palette: { catalogues: [] }, codeEditor: { lib: 'ace' } },
  };
  writeFileSync(join(folder, 'settings.js'), `module.exports = ${JSON.stringify(settings)};`);
  writeFileSync(join(folder, 'flows.json'), JSON.stringify(flows));
  const args = ['--userDir', folder, '--no-telemetry'];
  await untilListening(startProcess(t, findProgram('node-red'), args, { env: { HOME: folder } }), port);
  return { port, savedFlows: () => JSON.parse(readFileSync(join(folder, 'flows.json'), 'utf8')) };
}

/** Its pages are on https with a certificate of its own making, and it refuses a Host that is not loopback. */
export async function startSyncthing(t) {
  const [folder, port] = [temporaryFolder(t), await freePort()];
  const program = findProgram('syncthing');
  const common = ['--home', folder, '--no-default-folder', '--skip-port-probing'];
  execFileSync(program, ['generate', ...common], { stdio: 'pipe', env: { HOME: folder } });

  const off = ['globalAnnounce', 'localAnnounce', 'relays', 'nat', 'crashReporting'].map((name) => `${name}Enabled`);
  const options = {
    ...Object.fromEntries(off.map((name) => [name, false])),
    listenAddress: `tcp://127.0.0.1:${await freePort()}`,
    urAccepted: -1,
    autoUpgradeIntervalH: 0,
    stunKeepaliveStartS: 0,
  };
  let config = readFileSync(join(folder, 'config.xml'), 'utf8');
  for (const [name, value] of Object.entries(options)) {
    const element = new RegExp(`<${name}>[^<]*`);
    if (!element.test(config)) throw new Error(`This Syncthing has no ${name}, so it might not stay on loopback.`);
    config = config.replace(element, `<${name}>${value}`);
  }
  writeFileSync(join(folder, 'config.xml'), config);

  const args = ['serve', ...common, '--no-browser', '--no-upgrade', `--gui-address=https://127.0.0.1:${port}`];
  // Without its monitor, which would leave the server itself running when the test ends.
  await untilListening(startProcess(t, program, args, { env: { HOME: folder, STMONITORED: 'yes' } }), port);
  return { port, certificate: readFileSync(join(folder, 'https-cert.pem'), 'utf8') };
}

/** It signs in whoever X-Remote-User names, and lets each person at their own calendars alone. */
export async function startRadicale(t) {
  const [folder, port] = [temporaryFolder(t), await freePort()];
  const args = [
    ...['--config', '', '--server-hosts', `127.0.0.1:${port}`, '--storage-filesystem-folder', folder],
    ...['--auth-type', 'http_x_remote_user', '--rights-type', 'owner_only'],
  ];
  await untilListening(startProcess(t, findProgram('radicale'), args), port);
  return { port };
}

/** An empty repository, /r.git, served by git's own CGI program. It takes a push only from a named person. */
export async function startGitServer(t) {
  const folder = temporaryFolder(t);
  const env = { PATH: process.env.PATH, HOME: folder, GIT_CONFIG_NOSYSTEM: '1' };
  const git = (...args) => execFileSync('git', ['-C', join(folder, 'r.git'), ...args], { env, encoding: 'utf8' });
  execFileSync('git', ['init', '--quiet', '--bare', '--initial-branch=main', 'r.git'], { cwd: folder, env });
  git('config', 'core.logAllRefUpdates', 'true');

  const seen = [];
  const server = await listenOnLoopback(async (req, res) => {
    const { pathname, search } = new URL(req.url, 'http://git');
    seen.push(req.headers);
    const request = {
      GIT_PROJECT_ROOT: folder,
      GIT_HTTP_EXPORT_ALL: '1',
      GIT_PROTOCOL: req.headers['git-protocol'],
      REQUEST_METHOD: req.method,
      PATH_INFO: pathname,
      QUERY_STRING: search.slice(1),
      CONTENT_TYPE: req.headers['content-type'],
      HTTP_CONTENT_ENCODING: req.headers['content-encoding'],
      REMOTE_USER: req.headers['remote-user'],
    };
    const backend = spawn('git', ['http-backend'], { env: { ...env, ...request }, stdio: ['pipe', 'pipe', 'ignore'] });
    req.pipe(backend.stdin.on('error', () => undefined));
    const output = Buffer.concat(await backend.stdout.toArray());
    const end = output.indexOf('\r\n\r\n');
    const lines = output.toString('latin1', 0, end).split('\r\n');
    const { Status = '200', ...headers } = Object.fromEntries(lines.map((line) => line.split(': ')));
    res.writeHead(Number.parseInt(Status, 10), headers).end(output.subarray(end + 4));
  });
  t.teardown(server.close);
  return { port: server.port, seen, git };
}
