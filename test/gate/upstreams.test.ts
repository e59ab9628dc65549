import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer as createHttpServer, get } from 'node:http';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import { rereadInstance } from '../../server/config/instance/instance.ts';
import { appSchema, toDocument } from '../../server/config/instance/schema.ts';
import { loadSettings } from '../../server/config/load.ts';
import { createApp } from '../../server/identity/apps/changes.ts';
import { panelProblem } from '../../server/identity/apps/panel-limits.ts';
import { reloadApps } from '../../server/identity/apps/reload.ts';
import { runChecks } from '../../server/operations/doctor/doctor.ts';
import { startGate } from '../support/apps.ts';
import { send, wordsOf } from '../support/browser.ts';
import { makeCertificate, startTlsUpstream } from '../support/certificates.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { eventually, freePort } from '../support/loopback.ts';
import { startServerProcess } from '../support/process.ts';
import { head, openSocket } from '../support/socket.ts';
import { freshEnv, temporaryFolder } from '../support/workspace.ts';

const openApp = (name, keys) => ({ name, url: `http://${name}.apps.test`, public: ['/'], ...keys });
const asApps = (byName) => Object.entries(byName).map(([name, keys]) => openApp(name, keys));
const ask = (port, name, path = '/', options = {}) => send(`http://${name}.apps.test${path}`, { port, ...options });

async function doctor(env) {
  const checks = await runChecks(loadSettings(env));
  return Object.fromEntries(checks.map(({ name, status, detail, fix = '' }) => [name, `${status}: ${detail} ${fix}`]));
}

/** An app that answers each request's head with these pieces of raw text, each in a packet of its own. */
async function startRawUpstream(t, piecesFor) {
  const connections = [];
  const server = createServer({ noDelay: true }, (socket) => {
    connections.push(socket.on('error', () => undefined));
    socket.on('data', async (data) => {
      const path = /^[A-Z]+ (\S+) HTTP/.exec(data.toString())?.[1];
      for (const piece of path ? piecesFor(path) : []) await sleep(2, socket.write(piece, 'latin1'));
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    server.close();
    for (const socket of connections) socket.destroy();
  });
  return { url: `http://127.0.0.1:${server.address().port}`, connections };
}

test('the proxy and doctor accept the same certificates, and a refused server is sent nothing', async (t) => {
  const root = makeCertificate(t, 'Root');
  const middle = makeCertificate(t, 'Middle', { signer: root });
  const own = makeCertificate(t, 'appliance', { names: 'DNS:appliance' });
  const twin = makeCertificate(t, 'appliance', { names: 'DNS:appliance' });
  const signed = (names, signer = root) => makeCertificate(t, 'app', { names, signer });
  const leaf = signed('DNS:elsewhere.test');
  const forIp = signed('IP:127.0.0.1');
  const cases = {
    own: [own, own.cert],
    listed: [own, twin.cert + own.cert],
    folded: [own, own.cert.replaceAll('\n', ' ')],
    leaf: [leaf, leaf.cert],
    ca: [forIp, root.cert],
    middle: [signed('IP:127.0.0.1', middle), middle.cert],
    unnamed: [own, undefined, /self-signed.*fingerprint is ([\dA-F]{2}:){31}.*upstream_certificate in instance.yaml/],
    unknown: [forIp, undefined, /signed by nobody whom Gatehouse trusts/],
    twin: [twin, own.cert, /neither the one in upstream_certificate nor signed by it/],
    otherca: [forIp, makeCertificate(t, 'Root').cert, /neither the one/],
    sibling: [forIp, leaf.cert, /neither the one/],
    public: [signed('DNS:public.apps.test'), root.cert, /for another name or address/],
  };
  const upstreams = {};
  const apps = [];
  for (const [name, [presented, upstream_certificate]] of Object.entries(cases)) {
    upstreams[name] = await startTlsUpstream(t, presented);
    apps.push(openApp(name, { upstream: upstreams[name].url, upstream_certificate }));
  }
  const { server, env } = await startGatehouse(t, { instance: { apps } });
  const checks = await doctor(env);

  for (const [name, [, , refusal]] of Object.entries(cases)) {
    // Twice, since a resumed session skips some checks.
    for (const _ of [1, 2]) t.is((await ask(server.port, name)).status, refusal ? 502 : 200, name);
    t.regex(checks[`app ${name}`], refusal ? /^failed/ : /^ok/, name);
    if (refusal) t.regex(checks[`app ${name}`], refusal, name);
    t.is(upstreams[name].seen.length, refusal ? 0 : 3, name);
  }
  t.like(upstreams.ca.seen.at(-1), { servername: false, headers: { host: 'ca.apps.test' } });
});

test("a CA that Node trusts vouches for an IP address or a name, and upstream_certificate takes that CA's place", async (t) => {
  const root = makeCertificate(t, 'Root');
  const upstream = await startTlsUpstream(
    t,
    makeCertificate(t, 'app', { names: 'IP:127.0.0.1,DNS:localhost', signer: root }),
  );
  const apps = asApps({
    ip: { upstream: upstream.url },
    name: { upstream: `https://localhost:${upstream.port}`, upstream_host: 'other.test' },
    narrowed: { upstream: upstream.url, upstream_certificate: makeCertificate(t, 'Other').cert },
  });
  const env = { ...(await freshEnv(t, { instance: { apps } })), NODE_EXTRA_CA_CERTS: root.certFile };
  const { port } = new URL((await startServerProcess(t, env)).url);

  for (const [name, status] of Object.entries({ ip: 200, name: 200, narrowed: 502 }))
    t.is((await ask(port, name)).status, status, name);
  t.like(upstream.seen, [{ servername: false }, { servername: 'localhost' }]);
});

test('a certificate file is read at the start and at a reload, and its key is left behind', async (t) => {
  const [first, second] = ['first', 'second'].map((name) => makeCertificate(t, name, { names: 'DNS:nas' }));
  const upstream = await startTlsUpstream(t, first);
  const apps = [openApp('nas', { upstream: upstream.url, upstream_certificate: 'nas.pem' })];
  const env = await freshEnv(t, { instance: { apps } });
  const file = join(env.CONFIG_DIR, 'nas.pem');
  t.throws(() => loadSettings(env), { message: /line \d+: apps.upstream_certificate .*nas.pem cannot be read/ });
  writeFileSync(file, first.key + first.cert);
  const { server, services, db } = await startGatehouse(t, { env });
  t.is((await ask(server.port, 'nas')).status, 200);

  upstream.present(second);
  writeFileSync(file, second.cert.slice(0, 200));
  t.throws(() => rereadInstance(services.settings), { message: /nas.pem, which holds no whole certificate/ });
  writeFileSync(file, second.cert + second.key);
  t.is((await ask(server.port, 'nas')).status, 502);
  t.like(await reloadApps(services, { name: 'test' }, rereadInstance(services.settings)), { changed: ['nas'] });
  t.is((await ask(server.port, 'nas')).status, 200);
  t.notRegex(JSON.stringify([await db('applied_file'), await db('audit')]), /PRIVATE/);
});

test('a wrong or idle option is refused by name, and only the file may name a socket or a file', (t) => {
  const { cert, key } = makeCertificate(t, 'app');
  const upstream = 'https://127.0.0.1:1';
  for (const [keys, message] of [
    [{ upstream: 'unix://run/a.sock' }, /^upstream .*three slashes/],
    [{ upstream: '/run/a.sock' }, /^upstream .*unix:\/\/\/run/],
    [{ upstream: 'unix:///run/a\0b' }, /^upstream .*three slashes/],
    [{ upstream: `unix:///${'é'.repeat(52)}` }, /at most 103 bytes/],
    [{ upstream, upstream_host: 'http://localhost' }, /^upstream_host .*no scheme/],
    [{ upstream, upstream_host: 'a\r\nX-Evil: 1' }, /^upstream_host /],
    [{ upstream, upstream_host: 'a:99999' }, /^upstream_host /],
    [{ upstream_host: 'localhost' }, /^upstream_host needs an upstream/],
    [{ upstream: 'http://127.0.0.1:1', upstream_certificate: cert }, /needs an upstream that starts with https/],
    [{ upstream: 'unix:///a.sock', upstream_certificate: cert }, /needs an upstream that starts with https/],
    [{ upstream, upstream_certificate: cert + key }, /^upstream_certificate holds a private key. Give the \w+ alone.$/],
    [{ upstream, upstream_certificate: cert + cert.slice(0, 100) }, /no whole certificate/],
    [{ upstream, upstream_certificate: cert.replace('MII', 'AAA') }, /no whole certificate/],
    [{ upstream, upstream_certificate: '' }, /no whole certificate/],
  ]) {
    const [issue] = appSchema.safeParse(openApp('a', keys)).error?.issues ?? [];
    t.regex(`${issue?.path} ${issue?.message}`, message);
  }

  const parse = (keys) => appSchema.parse(openApp('a', keys));
  t.like(panelProblem(parse({ upstream: 'UNIX:/run/a.sock' })), { key: 'upstream' });
  t.like(panelProblem(parse({ upstream, upstream_certificate: '../a.pem' })), { key: 'upstream_certificate' });
  const fine = parse({ upstream, upstream_certificate: `Issued by us\r\n${cert}`, upstream_host: '[::1]:80' });
  t.is(panelProblem(fine), undefined);
  t.is(fine.upstream_certificate, cert);
  t.deepEqual(appSchema.parse(toDocument(fine)), fine);
});

test('an app on a Unix socket that checks Host gets its own, and its redirects lead to the public address', async (t) => {
  const path = join(temporaryFolder(t), 'my app.sock');
  const app = createHttpServer((req, res) => {
    if (req.headers.host !== 'localhost') return res.writeHead(403).end();
    const location = new URL(req.url, 'http://any').searchParams.get('to');
    res.writeHead(location ? 302 : 200, location ? { location } : {}).end(req.headers['x-forwarded-host']);
  });
  await once(app.listen(path), 'listening');
  t.teardown(() => app.close().closeAllConnections());
  const apps = asApps({
    own: { upstream: `unix://${path}`, upstream_host: 'localhost' },
    plain: { upstream: `unix://${path}` },
    gone: { upstream: `unix://${path}2` },
  });
  const { server, env } = await startGatehouse(t, { instance: { apps } });

  t.like(await ask(server.port, 'own'), { status: 200, text: 'own.apps.test' });
  t.is((await ask(server.port, 'plain')).status, 403);
  t.is((await ask(server.port, 'gone')).status, 502);
  for (const [to, location] of [
    ['http://LOCALHOST/a?b=c', 'http://own.apps.test/a?b=c'],
    ['//localhost', 'http://own.apps.test'],
    ['http://localhost:8000/callback'],
    ['http://localhost.example.test/'],
    ['/a'],
  ])
    t.is((await ask(server.port, 'own', `/?to=${encodeURIComponent(to)}`)).location, location ?? to);

  const checks = await doctor(env);
  t.regex(checks['app own'], /^ok: .*HTTP 200/);
  t.regex(checks['app plain'], /^warning: .*HTTP 403.*Set upstream_host to localhost in instance.yaml/);
  t.regex(checks['app gone'], /^failed: .*no such socket/);
});

test("doctor tries the panel's apps too, names those that are off, and tells http from https", async (t) => {
  const { services, env, upstream, db } = await startGate(t, { routes: { '/': (_, res) => res.writeHead(403).end() } });
  const secure = await startTlsUpstream(t, makeCertificate(t, 'app'));
  for (const app of asApps({
    down: { upstream: `http://127.0.0.1:${await freePort()}` },
    plain: { upstream: upstream.url.replace('http', 'https') },
    secure: { upstream: secure.url.replace('https', 'http') },
    unsigned: { upstream: secure.url },
  }))
    await createApp(services, { name: 'test' }, appSchema.parse(app));
  const stored = (name, keys) => ({ id: name, name, created_at: 0, settings: JSON.stringify(openApp(name, keys)) });
  const socket = `unix://${temporaryFolder(t)}/a.sock`;
  await db('apps').insert([stored('wiki', {}), stored('socket', { upstream: socket })]);

  const checks = await doctor(env);
  t.regex(checks['app down'], /^failed: .*nothing listens there \(ECONNREFUSED\).* at \/admin\/apps\/down/);
  t.regex(checks['app plain'], /^failed: .*does not speak https/);
  t.regex(checks['app secure'], /^failed: .*expects https/);
  t.regex(checks['app unsigned'], /^failed: .*trust it at \/admin\/apps\/unsigned/);
  t.regex(checks['app wiki'], /^ok: .*HTTP 403/, 'a 403 for any Host is not about Host');
  t.regex(checks['app wiki (panel)'], /^warning: It is off. Its name/);
  t.regex(checks['app socket (panel)'], /^warning: It is off. Its upstream names a Unix socket/);
});

test('interim replies are skipped however they are cut up, and a body that looks like one is left alone', async (t) => {
  const proceed = 'HTTP/1.1 100 Continue\r\n\r\n';
  const final = `HTTP/1.1 201 Created\r\nContent-Length: ${proceed.length}\r\n\r\n`;
  const replies = {
    '/joined': [proceed + final + proceed],
    '/apart': [proceed, final, proceed],
    '/bytes': [...proceed, final, proceed],
    '/many': [`HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n${proceed}HTTP/1.1 100 \r\nA: b\r\n\r\n`, final, proceed],
  };
  const upstream = await startRawUpstream(t, (path) => replies[path]);
  const { server } = await startGatehouse(t, { instance: { apps: [openApp('raw', { upstream: upstream.url })] } });
  for (const path of Object.keys(replies)) {
    for (const options of [{}, { method: 'POST', body: 'x' }])
      t.like(await ask(server.port, 'raw', path, options), { status: 201, text: proceed }, path);
  }
  t.true(upstream.connections.length < 8, 'connections are kept');
});

test("a 101's headers keep their bytes, and so does the tunnel", async (t) => {
  const name = Buffer.from('Žofie').toString('latin1');
  const handshake = `HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nX-Name: ${name}\r\n\r\n`;
  const inside = 'HTTP/1.1 100 \xff\r\n\r\n';
  const upstream = await startRawUpstream(t, () => ['HTTP/1.1 100 Continue\r\n\r\n', handshake, inside]);
  const { url } = await startGatehouse(t, { instance: { apps: [openApp('raw', { upstream: upstream.url })] } });
  const line = await openSocket(t, url);
  line.write(head('GET /', { host: 'raw.apps.test', connection: 'Upgrade', upgrade: 'websocket' }));
  await eventually(() => line.received.split('\r\n\r\n').length > 2 || line.socket.readableEnded);
  t.true(line.received.includes(`x-name: ${name}\r\n`), line.received);
  t.true(line.received.endsWith(inside));
});

test('trailers pass, but not those that would overrule the head', async (t) => {
  const trailers = 'Server-Timing: a\r\nServer-Timing: b\r\nSet-Cookie: a=b\r\nCloudflare-CDN-Cache-Control: public';
  const upstream = await startRawUpstream(t, () => [
    `HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: Server-Timing\r\n\r\n2\r\nhi\r\n0\r\n${trailers}\r\n\r\n`,
  ]);
  const { server } = await startGatehouse(t, { instance: { apps: [openApp('raw', { upstream: upstream.url })] } });
  const request = get({ host: '127.0.0.1', port: server.port, headers: { host: 'raw.apps.test' }, agent: false });
  const [reply] = await once(request, 'response');
  t.is(String(await reply.toArray()), 'hi');
  t.deepEqual({ ...reply.trailers }, { 'server-timing': 'a, b' });
});

test('behind Cloudflare, which hides a 502, a browser is told with a 503 that an app is down', async (t) => {
  const { wiki, upstream } = await startGate(t);
  await upstream.close();
  const visit = (headers) => send(`${wiki}/public`, { headers });
  const page = await visit({ accept: 'text/html', 'cf-ray': '1-AMS' });
  t.is(page.status, 503);
  t.regex(wordsOf(page), /wiki is not answering/);
  t.is((await visit({ accept: 'text/html' })).status, 502);
  t.is((await visit({ 'cf-ray': '1-AMS' })).status, 502);
});
