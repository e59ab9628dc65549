import { createHash, randomUUID } from 'node:crypto';
import { toImage } from '../../server/config/images.ts';
import { appSchema } from '../../server/config/instance/schema.ts';
import { createApp, setIcon } from '../../server/identity/apps/changes.ts';
import { giveGrant } from '../../server/identity/apps/grants.ts';
import { askForAccess } from '../../server/identity/apps/requests.ts';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { startGatehouse } from './gatehouse.ts';
import { freePort, listenOnLoopback } from './loopback.ts';

export const SVG = Buffer.from(
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 9 9"><circle cx="4.5" cy="4.5" r="4" fill="teal"/><script>document.title="ran"</script></svg>',
);

/** An app that answers with what it received. `routes` may answer some paths another way. */
export async function startUpstream(t, routes = {}) {
  const seen = [];
  const upstream = await listenOnLoopback(async (req, res) => {
    const received = { method: req.method, url: req.url, headers: req.headers };
    seen.push(received);
    if (routes[req.url]) return routes[req.url](req, res);
    const hash = createHash('sha256');
    for await (const chunk of req) hash.update(chunk);
    res
      .writeHead(200, { 'content-type': 'application/json' })
      .end(JSON.stringify({ ...received, sha256: hash.digest('hex') }));
  });
  t.teardown(upstream.close);
  return { ...upstream, seen };
}

/**
 * Gatehouse as the proxy for one upstream under several names: by default `wiki` at wiki.one.test, with /public open,
 * and `ops` at ops.two.test. `apps` adds to or changes their settings, by name.
 */
export async function startGate(t, { apps = {}, routes = {}, env = {}, instance = {}, ...options } = {}) {
  const upstream = await startUpstream(t, routes);
  const port = await freePort();
  const [wiki, ops] = [`http://wiki.one.test:${port}`, `http://ops.two.test:${port}`];
  const gatehouse = await startGatehouse(t, {
    ...options,
    env: { PORT: String(port), ...env },
    instance: {
      ...instance,
      apps: [
        { name: 'wiki', url: wiki, upstream: upstream.url, public: ['/public'], ...apps.wiki },
        { name: 'ops', url: ops, upstream: upstream.url, ...apps.ops },
      ],
    },
  });
  return { ...gatehouse, upstream, wiki, ops, tokenFor: (user, app) => tokenFor(gatehouse.services, user, app) };
}

export async function tokenFor(services, user, app = null) {
  return (await createToken(services, { name: 'test' }, user.id, { name: 'script', days: 90, app })).secret;
}

/** Adds an app as the panel would, and returns its name. */
export async function addPanelApp(services, keys = {}) {
  const name = `app-${randomUUID()}`;
  const app = appSchema.parse({ name, url: `http://${name}.test`, allow: { roles: ['admin'] }, ...keys });
  const added = await createApp(services, { name: 'test' }, app);
  if (!added.ok) throw new Error(added.reason);
  return app.name;
}

/** A route's path, filled in with a new app for which `user` has a grant, or has asked. */
export async function withPanelApp(services, path, user) {
  const actor = { name: 'test' };
  const name = await addPanelApp(services);
  if (path.includes('/requests/')) {
    await askForAccess(services, actor, user, name, '');
    return path.replace(':id', (await services.db.read('access_requests').where({ app: name }).first()).id);
  }
  if (path.includes('/icons/')) await setIcon(services, actor, name, toImage(SVG));
  if (path.includes('/off-apps/')) {
    await services.db.read('apps').where({ name }).update({ settings: '{}' });
    await services.db.read('state').increment('apps_version');
    await services.apps.refresh();
  }
  await giveGrant(services, actor, user.id, name, null);
  return path.replace(':name', name).replace(':id', user.id);
}
