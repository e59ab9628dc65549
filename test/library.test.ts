import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { bodyParser } from '@koa/bodyparser';
import { Router } from '@koa/router';
import test from 'ava';
import Koa from 'koa';
import session from 'koa-session';
import { createGatehouse, SettingsError } from '../server/index.ts';
import { tokenFor } from './support/apps.ts';
import { bearer, createBrowser, wordsOf } from './support/browser.ts';
import { startEdge } from './support/edge.ts';
import { PASSWORD, startGatehouse } from './support/gatehouse.ts';
import { eventually, freePort, listenOnLoopback } from './support/loopback.ts';
import { ROOT, startProcess } from './support/process.ts';
import { freshEnv, temporaryFolder } from './support/workspace.ts';

const ROOT_USER = { email: 'root@example.com', password: PASSWORD };

/** A host app with a session, a body parser and a `render` of its own, added before or after Gatehouse. */
async function startHost(t, { ownFirst = false } = {}) {
  const edge = await startEdge();
  t.teardown(edge.close);
  const seed = { SEED_ADMIN_EMAIL: ROOT_USER.email, SEED_ADMIN_PASSWORD: PASSWORD };
  const env = { ...(await freshEnv(t)), ...edge.env, ...seed, PORT: '8000' };
  const gatehouse = await createGatehouse({ env, logStream: { write: () => undefined } });
  t.teardown(gatehouse.close);

  const app = new Koa({ keys: ["the host's own key"] });
  app.silent = true;
  app.context.render = (name) => `the host's ${name}`;
  if (!ownFirst) gatehouse.mount(app);
  app.use(session({ key: 'host' }, app)).use(bodyParser({ jsonLimit: '1mb' }));
  if (ownFirst) gatehouse.mount(app);

  const answer = (body) => (ctx) => {
    ctx.body = body(ctx);
  };
  const router = new Router()
    .get(
      '/',
      answer((ctx) => ctx.render('home')),
    )
    .get(
      '/visits',
      answer((ctx) => {
        ctx.session.visits = (ctx.session.visits ?? 0) + 1;
        return ctx.session.toJSON();
      }),
    )
    .post(
      '/api/echo',
      answer((ctx) => ctx.request.body),
    )
    .get('/broken', (ctx) => ctx.throw(418))
    .all(
      ['/reports', '/favicon.ico'],
      gatehouse.requireUser(),
      answer((ctx) => ctx.state.user),
    )
    .get(
      '/meddle',
      gatehouse.requireUser(),
      answer((ctx) => Object.assign(ctx.state.user, { role: 'admin' })),
    )
    .get(
      '/payroll',
      gatehouse.requireRole('admin'),
      answer(() => 'payroll'),
    );
  const host = await listenOnLoopback(app.use(router.routes()).callback());
  t.teardown(host.close);
  return { gatehouse, edge, browser: createBrowser(host.url) };
}

test("an assertion signs someone in on the first request to the host's route, and the cookie then works", async (t) => {
  const { browser, edge } = await startHost(t);
  const reply = await browser.get('/reports', await edge.headersFor('alice@example.com'));
  t.like(reply, { status: 200, json: { email: 'alice@example.com', role: 'analyst', groups: [] } });
  t.is((await browser.get('/reports')).json.email, 'alice@example.com');
});

test("a path that needs nobody on Gatehouse's own server is still the asserted person's in a host app", async (t) => {
  const { browser, edge } = await startHost(t);
  await browser.get('/reports', await edge.headersFor('alice@example.com'));
  const reply = await browser.get('/favicon.ico', await edge.headersFor('bob@example.com'));
  t.is(reply.json.email, 'bob@example.com');
  t.deepEqual(reply.cookies, []);
});

for (const ownFirst of [false, true]) {
  const order = ownFirst ? 'before' : 'after';

  test(`a browser signs in and comes back, with the host's middleware ${order} Gatehouse`, async (t) => {
    const { browser } = await startHost(t, { ownFirst });
    t.is((await browser.get('/reports?year=2026')).location, '/login?next=%2Freports%3Fyear%3D2026');
    const form = await browser.get('/login/password?next=%2Freports%3Fyear%3D2026');
    t.truthy(form.headers['content-security-policy']);
    t.regex(form.headers['content-type'], /text\/html/);
    t.is((await browser.submit(form, ROOT_USER)).location, '/reports?year=2026');
    t.is((await browser.get('/payroll')).text, 'payroll');
    t.regex((await browser.get('/api/audit.csv')).text, /root@example\.com/);
    t.regex((await browser.get('/_gatehouse/assets/style.css')).headers['content-type'], /text\/css/);

    await browser.submit(await browser.get('/logout'));
    t.is((await browser.get('/reports')).status, 302);
  });

  test(`the host keeps its routes, bodies, views, session, errors and headers, added ${order} Gatehouse`, async (t) => {
    const { browser } = await startHost(t, { ownFirst });
    const home = await browser.get('/');
    t.like(home, {
      text: "the host's home",
      headers: { 'content-security-policy': undefined, 'cache-control': undefined },
    });
    const large = { text: 'x'.repeat(200_000) };
    t.deepEqual((await browser.api('POST', '/api/echo', large, { origin: 'https://elsewhere.test' })).json, large);
    t.like(await browser.get('/broken'), { status: 418, text: "I'm a Teapot" });

    await browser.get('/visits');
    await browser.submit(await browser.get('/login/password'), ROOT_USER);
    t.deepEqual((await browser.get('/visits')).json, { visits: 2 });
    for (const path of ['/healthz', '/readyz', '/metrics', '/auth/verify/nginx', '/.well-known/jwks.json'])
      t.like(await browser.get(path), { status: 404, text: 'Not Found' }, path);
  });
}

test('the guards answer 401 to a script and 403 to a role that is too low', async (t) => {
  const { browser, edge } = await startHost(t);
  t.like(await browser.api('GET', '/reports'), { status: 401, json: { code: 'unauthenticated' } });
  await browser.get('/meddle', await edge.headersFor('alice@example.com'));
  await browser.get('/meddle');
  t.like(await browser.api('GET', '/payroll'), { status: 403, json: { code: 'forbidden' } });
  t.regex(wordsOf(await browser.get('/payroll')), /needs the admin role/);
  t.is((await browser.get('/reports', bearer('wrong'))).status, 401);
});

test('the guards refuse a cross-origin change that rests on a cookie or an assertion, but not on a token', async (t) => {
  const { browser, edge } = await startHost(t);
  const foreign = { origin: 'https://evil.test' };
  const asserted = await browser.api(
    'POST',
    '/reports',
    {},
    { ...foreign, ...(await edge.headersFor('alice@example.com')) },
  );
  t.like(asserted, { status: 403, json: { code: 'cross_origin' } });
  t.is(await browser.whoAmI(), 'alice@example.com');
  t.is((await browser.api('POST', '/reports', {}, foreign)).status, 403);
  t.is((await browser.api('POST', '/reports', {})).status, 200);

  const { access_token } = (await browser.api('POST', '/auth/token', ROOT_USER)).json;
  t.is(
    (await browser.api('POST', '/reports', {}, { ...foreign, ...bearer(access_token) })).json.email,
    ROOT_USER.email,
  );
});

test('a wrong role or setting is an error at the start, not at the first request', async (t) => {
  const { gatehouse } = await startHost(t);
  t.throws(() => gatehouse.requireRole('Admin'), { message: /"Admin" is no role/ });
  await t.throwsAsync(createGatehouse({ env: { PORT: 'eighty' } }), { instanceOf: SettingsError, message: /PORT/ });
});

test("the manual's example runs, reads no .env, and exits by itself once closed", async (t) => {
  const edge = await startEdge();
  t.teardown(edge.close);
  const cwd = temporaryFolder(t);
  const [, example] = /```js\n(.*?)```/s.exec(readFileSync(join(ROOT, 'docs/library.md'), 'utf8'));
  writeFileSync(join(cwd, 'app.mjs'), example);
  writeFileSync(join(cwd, '.env'), 'CF_ACCESS_DOMAIN_ALLOW=elsewhere.test');
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/gatehouse-auth'));
  for (const name of ['koa', '@koa']) symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name));

  const PORT = String(await freePort());
  const app = startProcess(t, process.execPath, ['app.mjs'], { cwd, env: { ...edge.env, PORT } });
  const browser = createBrowser(`http://localhost:${PORT}`);
  t.is((await eventually(() => browser.get('/').catch(() => undefined))).text, 'Open to everyone');
  t.regex(app.stdout, /\/setup\?token=/);
  t.is((await browser.get('/reports')).status, 302);
  const reports = await browser.get('/reports', await edge.headersFor('alice@example.com'));
  t.deepEqual(reports.json, { reportsFor: 'alice@example.com' });
  t.is((await browser.api('POST', '/reports', {})).status, 201);
  app.child.kill('SIGTERM');
  t.is(await app.exited, 0);
});

test('a host app keeps every path that only the server has, and its guards refuse a guest', async (t) => {
  const env = await freshEnv(t);
  const server = await startGatehouse(t, { env });
  const gatehouse = await createGatehouse({ env: { ...env, PORT: '8000' }, logStream: { write: () => undefined } });
  t.teardown(gatehouse.close);
  const app = new Koa();
  gatehouse.mount(app);
  const router = new Router().get('/members', gatehouse.requireRole('viewer'));
  app.use(router.routes()).use((ctx) => {
    ctx.body = `the host's ${ctx.path}`;
  });
  const host = await listenOnLoopback(app.callback());
  t.teardown(host.close);
  const paths = [
    '/api/apps',
    '/api/apps/a',
    '/api/groups',
    '/api/requests',
    '/api/access.csv',
    '/api/service-accounts',
    '/admin/apps',
    '/admin/access',
    '/account/request',
    '/login/step-up',
  ];
  for (const path of paths) t.is((await createBrowser(host.url).get(path)).text, `the host's ${path}`);

  for (const [guest, status] of [
    [false, 200],
    [true, 403],
  ]) {
    const token = await tokenFor(server.services, await server.addUser(`${status}@example.com`, { guest }));
    t.is((await createBrowser(host.url, bearer(token)).get('/members')).status, status);
  }
});
