import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createBrowser } from '../support/browser.ts';
import { findProgram } from '../support/chromium.ts';
import { AUD, ISSUER } from '../support/edge.ts';
import { freePort } from '../support/loopback.ts';
import { LOAD_CORE, newFolder, SERVER_CORE, startServer } from './processes.ts';

export const KIBIBYTE = 'x'.repeat(1024);

export async function startNodePeer(name, env = {}) {
  const port = await freePort();
  const file = fileURLToPath(new URL(`peers/${name}.js`, import.meta.url));
  return startServer(port, [process.execPath, file], { env: { ...env, PORT: port, NODE_ENV: 'production' } });
}

export async function startBetterAuth(email) {
  const server = await startNodePeer('better-auth');
  const origin = `http://127.0.0.1:${server.port}`;
  const person = { email, name: 'Someone', password: 'plum river lantern 42' };
  const { cookies } = await createBrowser(origin).api('POST', '/api/auth/sign-up/email', person, { origin });
  return Object.assign(server, { cookie: cookies[0].split(';')[0] });
}

export async function startPlainProvider(client, email) {
  const server = await startNodePeer('oidc-provider', { CLIENT: JSON.stringify(client), EMAIL: email });
  const browser = createBrowser(`http://localhost:${server.port}`);
  let location = `/oauth/authorize?client_id=${client.id}&response_type=code&scope=openid&redirect_uri=${client.callback}`;
  while (!location.startsWith(client.callback)) location = (await browser.get(location)).location;
  return Object.assign(server, { cookie: [...browser.cookies].map((pair) => pair.join('=')).join('; ') });
}

async function startConfigured([program, ...args], filesFor, core = SERVER_CORE) {
  const [port, cwd] = [await freePort(), newFolder()];
  for (const [name, text] of Object.entries(filesFor(port))) writeFileSync(join(cwd, name), text);
  return startServer(port, [findProgram(program), ...args], { cwd }, core);
}

/** Checks what Gatehouse does of an assertion: algorithm, issuer, audience, expiry and signature. */
export function startHaproxy(edge) {
  const claim = (path) => `req.hdr(cf-access-jwt-assertion),jwt_payload_query('$.${path}')`;
  return startConfigured(['haproxy', '-db', '-f', 'haproxy.cfg'], (port) => ({
    'key.pem': edge.keys[0].publicKey.export({ type: 'spki', format: 'pem' }),
    'haproxy.cfg': `
global
  maxconn 256
frontend check
  mode http
  timeout client 30s
  bind 127.0.0.1:${port}
  http-request set-var(txn.now) date()
  http-request deny unless { ${claim('iss')} -m str ${ISSUER} } { ${claim('aud[0]')} -m str ${AUD} }
  http-request deny unless { req.hdr(cf-access-jwt-assertion),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }
  http-request deny unless { req.hdr(cf-access-jwt-assertion),jwt_verify(RS256,"key.pem") -m int 1 }
  http-request return status 200 hdr Remote-User %[${claim('email')}]
`,
  }));
}

/** The app behind both proxies. It shares the load's core, so that the proxy has the other to itself. */
export function startApp() {
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((kind) => `${kind}_temp_path ${kind};`)
    .join(' ');
  const conf = (port) => `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; keepalive_requests 10000000; ${paths} server { listen 127.0.0.1:${port}; return 200 ${KIBIBYTE}; } }`;
  return startConfigured(
    ['nginx', '-p', '.', '-c', 'nginx.conf', '-e', 'stderr'],
    (port) => ({ 'nginx.conf': conf(port) }),
    LOAD_CORE,
  );
}

export function startCaddy(app) {
  return startConfigured(['caddy', 'run'], (port) => ({
    Caddyfile: `{\n\tadmin off\n}\nhttp://:${port} {\n\tbind 127.0.0.1\n\treverse_proxy 127.0.0.1:${app.port}\n}\n`,
  }));
}
