import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startUpstream, tokenFor } from './apps.ts';
import { send } from './browser.ts';
import { findProgram } from './chromium.ts';
import { startGatehouse } from './gatehouse.ts';
import { eventually, freePort } from './loopback.ts';
import { ROOT, startProcess } from './process.ts';
import { temporaryFolder } from './workspace.ts';

const HOSTS = {
  'auth.example.com': 'auth.gate.test',
  'wiki.example.com': 'wiki.one.test',
  'grafana.example.com': 'ops.two.test',
};

/** Writes a recipe from the manual into `folder`, with only its ports and names replaced. */
function copyRecipe(name, folder, ports) {
  const recipe = readFileSync(join(ROOT, 'docs/deploy', name), 'utf8')
    .replace(/\w+\.example\.com/g, (host) => HOSTS[host])
    .replace(/:(\d{4})\b/g, (_all, port) => `:${ports[port]}`);
  writeFileSync(join(folder, `recipe-${name}`), recipe);
  return join(folder, `recipe-${name}`);
}

function runNginx(t, folder, ports) {
  const temporaryPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${kind};`,
  );
  const http = `access_log off; ${temporaryPaths.join(' ')} include ${copyRecipe('nginx.conf', folder, ports)};`;
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid nginx.pid; events {} http { ${http} }`,
  );
  chmodSync(folder, 0o755);
  return startProcess(t, findProgram('nginx'), ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']);
}

function runCaddy(t, folder, ports) {
  writeFileSync(join(folder, 'Caddyfile'), `{\n\tadmin off\n}\nimport ${copyRecipe('Caddyfile', folder, ports)}\n`);
  return startProcess(t, findProgram('caddy'), ['run'], { cwd: folder, env: { HOME: folder } });
}

export const PROXIES = { nginx: runNginx, Caddy: runCaddy, 'the built-in proxy': undefined };

/** Gatehouse and two apps on two domains, all behind one of PROXIES. The wiki has /public open. */
export async function startBehind(t, proxy, { routes = {}, apps = {}, ...options } = {}) {
  const [wikiApp, opsApp] = [await startUpstream(t, routes), await startUpstream(t, routes)];
  const run = PROXIES[proxy];
  const port = await freePort();
  const [auth, wiki, ops] = Object.values(HOSTS).map((host) => `http://${host}:${port}`);
  const gatehouse = await startGatehouse(t, {
    ...options,
    env: { SERVER_URL: auth, PORT: run ? '0' : String(port) },
    instance: {
      apps: [
        { name: 'wiki', url: wiki, upstream: run ? undefined : wikiApp.url, public: ['/public'], ...apps.wiki },
        { name: 'ops', url: ops, upstream: run ? undefined : opsApp.url, ...apps.ops },
      ],
    },
  });

  const ports = { 8080: port, 8000: gatehouse.server.port, 3000: wikiApp.port, 3001: opsApp.port };
  const server = run?.(t, temporaryFolder(t), ports);
  await eventually(() => {
    if (server && server.child.exitCode !== null) throw new Error(`${proxy} exited: ${server.stderr}`);
    return send(`${auth}/healthz`).catch(() => undefined);
  });
  return {
    ...gatehouse,
    port,
    auth,
    wiki,
    ops,
    wikiApp,
    opsApp,
    tokenFor: (user, app) => tokenFor(gatehouse.services, user, app),
  };
}
