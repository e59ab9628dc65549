import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { startBalancer } from '../support/balancer.ts';
import { bearer, createBrowser } from '../support/browser.ts';
import { keysAreFetched, startEdge } from '../support/edge.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { eventually, listenOnLoopback } from '../support/loopback.ts';
import { CALLBACK, createClient, startLogoutReceiver } from '../support/openid.ts';
import { startPostgres } from '../support/postgres.ts';
import { BUILT_COMMAND, listening, ROOT, startProcess } from '../support/process.ts';
import { freshEnv, postgresEnv } from '../support/workspace.ts';

const ADMIN = { email: 'ada@example.com', password: PASSWORD };
export const GATED_APPS = ['wiki', 'ops'];
export const GROUPS = ['red', 'green', 'blue'];

/** Says who it was told is there. /events sends a line ten times a second, for ever. */
function app(req, res) {
  const email = req.headers['remote-email'];
  if (req.url !== '/events')
    return res.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify({ email }));
  res.writeHead(200, { 'content-type': 'text/event-stream', 'remote-email': email });
  const timer = setInterval(() => res.write('data: tick\n\n'), 100);
  res.on('close', () => clearInterval(timer));
}

/** Two replicas of the built command on a PostgreSQL of their own, behind a balancer, with two gated apps and an OpenID one. */
export async function startCluster(t) {
  const postgres = await startPostgres();
  t.teardown(postgres.close);
  const [balancer, upstream, edge, receiver] = await Promise.all([
    startBalancer(t),
    listenOnLoopback(app),
    startEdge(),
    startLogoutReceiver(t),
  ]);
  t.teardown(edge.close);
  t.teardown(upstream.close);
  const url = `http://localhost:${balancer.port}`;
  const urlOf = (name) => `http://${name}.test:${balancer.port}`;
  const env = {
    ...(await freshEnv(t, { sqlite: true })),
    ...(await postgresEnv(t, postgres.url)),
    ...edge.env,
    SERVER_URL: url,
    SEED_ADMIN_EMAIL: ADMIN.email,
    SEED_ADMIN_PASSWORD: ADMIN.password,
    LOG_LEVEL: 'warn',
  };
  const secret = randomBytes(24).toString('hex');
  writeFileSync(join(env.CONFIG_DIR, 'secret'), secret);
  const oidc = { redirect_uris: [CALLBACK], backchannel_logout_uri: receiver.uri, secret_file: 'secret' };
  const instance = { apps: [{ name: 'photos', url: new URL(CALLBACK).origin, gate: false, oidc }] };
  writeFileSync(join(env.CONFIG_DIR, 'instance.yaml'), JSON.stringify(instance));

  const replicas = [];
  async function startReplica(name) {
    const args = ['--expose-gc', `--import=${ROOT}test/soak/probe.js`, BUILT_COMMAND, 'serve'];
    const replica = Object.assign(await listening(startProcess(t, process.execPath, args, { env })), {
      name,
      killed: false,
    });
    await keysAreFetched(replica.url, await edge.headersFor(ADMIN.email));
    replicas.push(replica);
    route();
  }
  const live = () => replicas.filter(({ killed }) => !killed);
  const route = () => Object.assign(balancer, { ports: live().map((replica) => Number(new URL(replica.url).port)) });
  await Promise.all(['one', 'two'].map(startReplica));

  const { access_token } = (await createBrowser(url).api('POST', '/auth/token', ADMIN)).json;
  const admin = createBrowser(url, bearer(access_token));
  for (const name of GATED_APPS) {
    const added = await admin.api('POST', '/api/apps', {
      name,
      url: urlOf(name),
      upstream: upstream.url,
      allow: { groups: GROUPS },
    });
    if (added.status !== 201) throw new Error(`${name} was not added: ${added.text}`);
  }
  const db = new pg.Client(env.DATABASE_URL);
  await db.connect();
  t.teardown(() => db.end());

  const cluster = {
    url,
    urlOf,
    port: balancer.port,
    edge,
    admin,
    db,
    receiver,
    replicas,
    live,
    photos: createClient(url, 'photos', secret, CALLBACK),
    /** A request that was under way at this moment may have been cut off. */
    killedAt: undefined,

    kill() {
      const victim = replicas.find(({ name }) => name === 'two');
      victim.killed = true;
      route();
      victim.child.kill('SIGKILL');
      cluster.killedAt = performance.now();
      return victim.exited;
    },
    restart: () => startReplica('two, restarted'),

    async probe(replica) {
      const seen = replica.stdout.length;
      replica.child.kill('SIGUSR2');
      return JSON.parse((await eventually(() => /PROBE (.*)\n/.exec(replica.stdout.slice(seen)), 'a probe'))[1]);
    },
  };
  return cluster;
}
