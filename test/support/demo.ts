import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { randomSecret } from '../../server/core/secrets.ts';
import { serve } from '../../server/serve.ts';
import { startDemoApp } from './demo-app.ts';
import { startEdge } from './edge.ts';
import { startEdgeProxy } from './edge-proxy.ts';

// `npm run demo`: a throwaway Gatehouse behind the stand-in edge. It takes no settings but PORT, and stays on loopback.

const edge = await startEdge();
const wanted = Number(process.env.PORT || 8001);
const front = await startEdgeProxy(edge, () => server.port, wanted).catch(({ code }) => {
  process.stderr.write(`The demo cannot listen on port ${wanted} (${code}). Set PORT to another.\n`);
  process.exit(2);
});

const folder = mkdtempSync(join(tmpdir(), 'gatehouse-demo-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
const url = `http://localhost:${front.port}`;
const secret = randomSecret();
const notes = await startDemoApp(url, secret);
const notesEntry = { ...notes.settings, oidc: { ...notes.settings.oidc, secret_file: 'notes.secret' } };
writeFileSync(join(folder, 'notes.secret'), secret);
writeFileSync(join(folder, 'instance.yaml'), stringify({ apps: [notesEntry] }));
const server = await serve({
  ...edge.env,
  PORT: '0',
  SERVER_URL: url,
  DATA_DIR: join(folder, 'data'),
  CONFIG_DIR: folder,
  SEED_ADMIN_EMAIL: 'alice@example.com',
  LOG_LEVEL: 'warn',
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
  process.on(signal, () => server.close().then(() => process.exit(0)));

process.stdout.write(`The demo is listening on ${url}

Open it and type any address: the page stands in for Cloudflare Access, and you arrive signed in.
alice@example.com is an admin; anyone else is a newcomer.
Notes, on the dashboard, is an app that signs in with OpenID: ${notes.url}
Without the edge, as someone who connects directly: http://127.0.0.1:${server.port}

Ctrl-C ends the demo and deletes its data.
`);
