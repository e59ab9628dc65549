import { commit } from '../../server/core/commit.ts';
import { randomId } from '../../server/core/secrets.ts';
import { newClientId } from '../../server/identity/mcp/clients.ts';
import { beginSignIn, renewSignIn } from '../../server/identity/openid/sign-ins.ts';
import { startUpstream } from './apps.ts';
import { bearer, send } from './browser.ts';
import { freePort } from './loopback.ts';
import { answerIn, createClient } from './openid.ts';
import { startTeam } from './team.ts';

export const REDIRECT = 'http://localhost:4711/callback';

export function register(url, metadata = {}, headers = {}) {
  const usual = { client_name: 'Helper', redirect_uris: [REDIRECT], token_endpoint_auth_method: 'none' };
  return send(`${url}/connect/register`, {
    method: 'POST',
    headers: { 'content-type': 'application/json', ...headers },
    body: JSON.stringify({ ...usual, ...metadata }),
  });
}

/** An MCP client's side of the protocol, one request at a time. */
export function mcpClient(url, id, resource, redirectUri = REDIRECT) {
  const plain = createClient(url, id, undefined, redirectUri);
  const client = {
    ...plain,
    id,
    path: (params = {}) => plain.path({ resource, scope: 'mcp', ...params }),
    /** The reply to the consent form. */
    answer: async (browser, answer, params = {}) => browser.submit(await browser.get(client.path(params)), { answer }),
    async connect(browser, params = {}) {
      const { code } = answerIn(await client.answer(browser, 'allow', params));
      const { status, json } = await plain.exchange(code, { resource, ...params });
      if (status !== 200) throw new Error(`No tokens: ${JSON.stringify(json)}`);
      return json;
    },
  };
  return client;
}

export function callMcp(url, { access_token }, headers = {}) {
  return send(url, { method: 'POST', headers: { ...bearer(access_token), ...headers } });
}

/** `tools` has `mcp: /mcp` and admits the group `staff`, of which Kim is signed in to `browser`. `ops` has none. */
export async function startMcp(t, { tools = {}, ops = {}, apps = [], routes = {}, env = {}, ...options } = {}) {
  const upstream = await startUpstream(t, routes);
  const port = await freePort();
  const urls = { tools: `http://tools.one.test:${port}`, ops: `http://ops.two.test:${port}` };
  const own = { title: 'Tools', mcp: '/mcp', allow: { groups: ['staff'] }, ...tools };
  const team = await startTeam(t, {
    ...options,
    env: { PORT: String(port), ...env },
    instance: {
      apps: [
        { name: 'tools', url: urls.tools, upstream: upstream.url, ...own },
        { name: 'ops', url: urls.ops, upstream: upstream.url, ...ops },
        ...apps,
      ],
    },
  });
  const { user: kim, browser } = await team.signedIn('kim@example.com', { name: 'Kim', groups: ['staff'] });
  const resource = `${urls.tools}/mcp`;
  const newClient = async (metadata = {}, at = resource) =>
    mcpClient(team.url, (await register(team.url, metadata)).json.client_id, at, metadata.redirect_uris?.[0]);
  return { ...team, ...urls, port, upstream, kim, browser, resource, newClient };
}

/** Stores a connected client for this session's person, and returns the connection's id. */
export async function addConnection(services, principal) {
  const id = randomId();
  const [app] = services.apps.current.all;
  await commit(services, {}, async (change) => {
    const client = { ip: '127.0.0.1' };
    await beginSignIn(change, { id, app, clientId: newClientId(), principal, client, isOffline: true, granted: {} });
    await renewSignIn(change, id);
  });
  return id;
}
