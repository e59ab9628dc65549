import { createHash } from 'node:crypto';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { startGatehouse } from './gatehouse.ts';
import { freePort, listenOnLoopback } from './loopback.ts';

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
