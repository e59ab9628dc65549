import test from 'ava';
import { SECOND } from '../../server/core/time.ts';
import { send } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { openStream, startPanel } from '../support/panel.ts';

const later = (clock) => new Date(clock.now() + 30 * SECOND).toISOString();

/** Ways to lose the wiki: what is set up first, and what then takes it away. */
const LOSSES = {
  'a tightened rule': [
    () => {},
    ({ api }) => api('PATCH', '/api/apps/wiki', { rules: [{ path: '/', allow: { roles: ['admin'] } }] }),
  ],
  'a deleted app': [() => {}, ({ api }) => api('DELETE', '/api/apps/wiki')],
  'an ended grant': [() => {}, ({ api }, ann) => api('DELETE', `/api/apps/wiki/grants/${ann.id}`)],
  'a grant that runs out': [
    ({ grant, clock }, ann) => grant(ann, 'wiki', later(clock)),
    ({ clock }) => clock.advance(30 * SECOND),
  ],
  'a passed end date': [
    ({ api, clock }, ann) => api('PATCH', `/api/users/${ann.id}`, { expires_at: later(clock) }),
    ({ clock }) => clock.advance(30 * SECOND),
  ],
};

for (const [loss, [prepare, lose]] of Object.entries(LOSSES)) {
  test(`${loss} holds on the next request, on a replica too, and closes that stream alone`, async (t) => {
    const panel = await startPanel(t);
    const replica = await startGatehouse(t, { beside: panel, env: { SERVER_URL: panel.url } });
    const [wiki, other] = [await panel.addApp('wiki', { allow: { roles: ['admin'] } }), await panel.addApp('other')];
    const { user: ann, browser } = await panel.signedIn('ann@example.com');
    await panel.grant(ann, 'wiki');
    await prepare(panel, ann);
    await browser.open(`${wiki}/`);
    await panel.admin.open(`${other}/`);
    const cookie = [...browser.jarFor(wiki)].map((pair) => pair.join('=')).join('; ');
    const opensAt = async ({ server }) =>
      (await send(`${wiki}/page`, { port: server.port, headers: { cookie } })).status === 200;
    await eventually(() => opensAt(replica));
    const [stream, bystander] = [await openStream(t, browser, wiki), await openStream(t, panel.admin, other)];
    t.true(await opensAt(panel));

    await lose(panel, ann);
    t.false(await opensAt(panel));
    // Past a second, a process answers nothing without reading the database again.
    panel.clock.advance(SECOND);
    t.false(await opensAt(replica));
    await stream.closed;
    t.false(bystander.socket.destroyed || bystander.socket.readableEnded);
  });
}

test('nothing that was made for a deleted app opens a later one of its name', async (t) => {
  const { addApp, api, signedIn, grant, tokenFor } = await startPanel(t);
  const wiki = await addApp('wiki');
  const { user: ann, browser } = await signedIn('ann@example.com');
  await grant(ann, 'wiki');
  const { client } = await tokenFor(ann, { app: 'wiki' });
  t.deepEqual([(await browser.open(`${wiki}/`)).status, (await client.get(`${wiki}/`)).status], [200, 200]);
  await api('DELETE', '/api/apps/wiki');
  await addApp('wiki');
  t.deepEqual([(await browser.get(`${wiki}/`)).status, (await client.get(`${wiki}/`)).status], [302, 401]);
  t.deepEqual((await api('GET', '/api/apps/wiki/grants')).json.items, []);
});
