import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startUpstream } from './apps.ts';
import { head, openSocket } from './socket.ts';
import { startTeam } from './team.ts';

const lasting = (_req, res) => res.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: begun\n\n');

/** A team with no app yet, and an upstream for those that a test adds. `/events` there never ends. */
export async function startPanel(t, options = {}) {
  const upstream = await startUpstream(t, { '/events': lasting });
  const team = await startTeam(t, options);
  const urlOf = (name) => `http://${name}.apps.test:${team.server.port}`;
  const keysOf = (name, keys = {}) => ({ name, url: urlOf(name), upstream: upstream.url, allow: 'everyone', ...keys });
  return {
    ...team,
    upstream,
    urlOf,
    keysOf,
    /** Adds an app by the API, and returns its address. */
    async addApp(name, keys = {}) {
      const reply = await team.api('POST', '/api/apps', keysOf(name, keys));
      if (reply.status !== 201) throw new Error(reply.text);
      return urlOf(name);
    },
    grant: (user, app, expires_at = null) => team.api('PUT', `/api/apps/${app}/grants/${user.id}`, { expires_at }),
    writeInstance: (content) =>
      writeFileSync(
        join(team.env.CONFIG_DIR, 'instance.yaml'),
        typeof content === 'string' ? content : JSON.stringify(content),
      ),
  };
}

/** An event stream that has begun, for a browser that has opened the app. */
export async function openStream(t, browser, app) {
  const line = await openSocket(t, app);
  const cookie = [...browser.jarFor(app)].map((pair) => pair.join('=')).join('; ');
  line.write(head('GET /events', { host: new URL(app).host, cookie }));
  t.deepEqual(await line.replies(), [200]);
  return line;
}
