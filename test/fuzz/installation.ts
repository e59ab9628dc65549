import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { askForAccess } from '../../server/identity/apps/requests.ts';
import { makeSecret } from '../../server/identity/openid/secrets.ts';
import { addUser } from '../../server/identity/users/changes.ts';
import { ENDPOINTS } from '../../server/provider/endpoints.ts';
import { serve } from '../../server/serve.ts';
import { addPanelApp, tokenFor } from '../support/apps.ts';
import { startEdge } from '../support/edge.ts';
import { METRICS_TOKEN } from '../support/every-feature.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { openIdApps } from '../support/openid.ts';
import { BUILT_COMMAND, listening, ROOT, startProcess } from '../support/process.ts';
import { registeredRoutes } from '../support/route-access.ts';
import { freshEnv, postgresEnv } from '../support/workspace.ts';
import { answerBadly, startBadMailServer, startBadProvider, startBadUpstream, startWitness } from './stand-ins.ts';

export const ADMIN = 'ada@example.com';
export const MEMBER = 'mia@example.com';
/** Nobody has this person's password, and only an admin may learn the name. */
export const BYSTANDER = { email: 'bystander@example.com', name: 'Unseen Bystander' };
/** The admin may do anything to these. */
export const DECOYS = [1, 2, 3, 4, 5, 6].map((number) => `decoy${number}@example.com`);

/** Every field and parameter that the server's source reads by name. */
function fieldNames() {
  const read = /(?:\(ctx, |(?:params|query)\.(?:get|has|getAll)\()'(\w+)'|query\.(\w+)/g;
  const sources = readdirSync(`${ROOT}server`, { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .sort();
  const found = sources.flatMap((name) => [...readFileSync(`${ROOT}server/${name}`, 'utf8').matchAll(read)]);
  return [...new Set(found.map(([, quoted, property]) => quoted ?? property))];
}

function appsFor(witness, bad) {
  const everything = { headers: { 'X-User': 'username' }, cors_origins: ['https://friend.test'], public: ['/public'] };
  return [
    { name: 'wiki', url: 'http://wiki.test', upstream: witness.url, mcp: '/mcp', ...everything },
    // By a rule, which no grant lifts.
    {
      name: 'vault',
      url: 'http://vault.test',
      upstream: witness.url,
      rules: [{ path: '/', allow: { users: [ADMIN] } }],
    },
    { name: 'broken', url: 'http://broken.test', upstream: bad.url, upstream_host: 'inner.test', ...everything },
    ...openIdApps(bad.url),
  ];
}

/** Fills the database through a server of its own, which also tells its routes, and is gone before any bad input. */
async function populate(env, badUpstream) {
  const server = await serve({ ...env, LOG_LEVEL: 'silent' });
  try {
    const { services } = server.instance;
    const actor = { name: 'fuzz' };
    const passwordHash = await services.hasher.hash(PASSWORD);
    const add = async (fields) => (await addUser(services, actor, { passwordHash, ...fields })).user;
    const admin = await add({ email: ADMIN, role: 'admin' });
    const member = await add({ email: MEMBER, role: 'viewer' });
    const bystander = await add({
      ...BYSTANDER,
      passwordHash: await services.hasher.hash(randomBytes(16).toString('hex')),
    });
    const paths = [];
    for (const [index, email] of DECOYS.entries()) {
      const [decoy, name] = [await add({ email }), `panel${index}`];
      await addPanelApp(services, { name, url: `http://${name}.test`, upstream: badUpstream.url });
      await askForAccess(services, actor, decoy, name, '');
      await tokenFor(services, decoy);
      paths.push(`/admin/users/${decoy.id}`, `/admin/apps/${name}`);
    }
    const protocol = [...ENDPOINTS].flatMap(([path, { methods }]) =>
      methods.map((method) => ({ method, path, name: `${method} ${path}` })),
    );
    return {
      routes: [...registeredRoutes(server), ...protocol],
      paths,
      /** The callers' own rights must not change, or nobody could tell whom to let in. */
      untouchable: [admin, member, bystander].flatMap(({ id, email }) => [id, email, encodeURIComponent(email)]),
      tokens: {
        admin: await tokenFor(services, admin),
        member: await tokenFor(services, member),
        wiki: await tokenFor(services, member, 'wiki'),
      },
      clientSecret: (await makeSecret(services, actor, services.apps.current.byName('photos'))).secret,
    };
  } finally {
    await server.close();
  }
}

/** The built command with every feature on, able to reach its stand-ins and nothing else. */
export async function install(t, random, { postgresUrl = undefined, preload = [] }) {
  const [witness, bad, provider, mail, edge] = await Promise.all([
    startWitness(t),
    startBadUpstream(t, random),
    startBadProvider(t, random),
    startBadMailServer(t, random),
    startEdge(),
  ]);
  t.teardown(edge.close);
  const instance = { allowed_domains: ['example.com'], apps: appsFor(witness, bad) };
  const env = {
    ...(await freshEnv(t, { instance, sqlite: true })),
    ...(postgresUrl && (await postgresEnv(t, postgresUrl))),
    ...edge.env,
    ...provider.env,
    ...mail.env,
    METRICS_TOKEN,
    LOG_LEVEL: 'warn',
  };
  const contents = await populate(env, bad);

  // Keys are fetched seldom. The first fetch succeeds, and forged key ids then cause more.
  edge.answer = (res) => {
    const keys = edge.keys.map(({ kid, publicKey }) => ({ kid, alg: 'RS256', ...publicKey.export({ format: 'jwk' }) }));
    if (installation.isUnderWay) answerBadly(random, res, { keys: [{ ...keys[0], kid: 'next' }, ...keys] }, [bad.url]);
    else res.end(JSON.stringify({ keys }));
  };
  const installation = {
    ...contents,
    edge,
    provider,
    mail,
    standIns: [bad.url],
    vocabulary: fieldNames(),
    isUnderWay: false,
  };
  const others = [edge.env.CF_ACCESS_CERTS_URL, postgresUrl].filter(Boolean).map((url) => new URL(url));
  const FUZZ_PORTS = [witness, bad, provider, mail, ...others].map(({ port }) => port).join();
  const imports = [`${ROOT}test/fuzz/fence.js`, ...preload].map((file) => `--import=${file}`);
  const server = await listening(
    startProcess(t, process.execPath, [...imports, BUILT_COMMAND, 'serve'], { env: { ...env, FUZZ_PORTS } }),
  );
  const { host, port } = new URL(server.url);
  return Object.assign(installation, { server, host, port: Number(port) });
}
