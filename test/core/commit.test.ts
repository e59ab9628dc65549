import { once } from 'node:events';
import { request } from 'node:http';
import test from 'ava';
import { bearer } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { startTeam } from '../support/team.ts';

const BOB = 'bob@example.com';

/** What another admin may do to Bob, and the status that his unfinished request then gets. */
const REMOVALS = {
  demoted: [403, ({ api }, { id }) => api('PATCH', `/api/users/${id}`, { role: 'analyst' })],
  deactivated: [401, ({ api }, { id }) => api('PATCH', `/api/users/${id}`, { active: false })],
  deleted: [401, ({ api }, { id }) => api('DELETE', `/api/users/${id}`)],
  'signed out everywhere': [401, ({ api }, { id }) => api('DELETE', `/api/users/${id}/sessions`)],
};

/** Sends the headers of a POST, and returns the function that sends its body and gives the reply's status. */
async function beginPost({ server, services }, path, headers, body) {
  const { set } = services.visits;
  let visit = { principal: undefined };
  services.visits.set = (req, value) => {
    if (req.url === path && req.method === 'POST') visit = value;
    return set.call(services.visits, req, value);
  };
  const req = request({ host: '127.0.0.1', port: server.port, method: 'POST', path, agent: false, headers });
  req.flushHeaders();
  await eventually(() => visit.principal, 'the exchange to decide');
  return async () => {
    const [reply] = await once(req.end(body), 'response');
    return reply.resume().statusCode;
  };
}

/** Runs `meanwhile` once a request has been admitted, just before it writes. */
function beforeNextChange({ services }, meanwhile) {
  const { write } = services.db;
  services.db.write = async (work) => {
    // Deferred writes come on a timer, whenever they like.
    if (!new Error().stack.includes('core/commit.')) return write(work);
    services.db.write = write;
    await meanwhile();
    return write(work);
  };
}

for (const [what, [status, remove]] of Object.entries(REMOVALS)) {
  test(`behind Access, an admin who is ${what} while their form is still arriving is shown nothing`, async (t) => {
    const team = await startTeam(t, { cloudflare: true });
    const { user, browser } = await team.signedIn(BOB, { role: 'admin' });
    const path = `/admin/users/${team.root.id}`;
    const _csrf = /name="_csrf" value="([^"]+)"/.exec((await browser.get(path)).text)[1];
    const headers = {
      ...(await team.edge.headersFor(BOB)),
      cookie: [...browser.cookies].map((pair) => pair.join('=')).join('; '),
      'content-type': 'application/x-www-form-urlencoded',
    };
    // An admin would get the person's page again, as a 409.
    const finish = await beginPost(team, path, headers, new URLSearchParams({ _csrf }).toString());
    await remove(team, user);
    t.is(await finish(), status === 401 ? 302 : status);
  });

  test(`an admin who is ${what} after their request was admitted makes no new admin`, async (t) => {
    const team = await startTeam(t);
    const { user, browser } = await team.signedIn(BOB, { role: 'admin' });
    beforeNextChange(team, () => remove(team, user));
    const reply = await browser.api('POST', '/api/users', {
      email: 'x@example.com',
      role: 'admin',
      password: PASSWORD,
    });
    t.is(reply.status, status);
    t.false((await team.emails()).includes('x@example.com'));
  });
}

test('a session that is ended after its request was admitted leaves no token behind', async (t) => {
  const team = await startTeam(t);
  const { user, browser } = await team.signedIn(BOB);
  beforeNextChange(team, () => team.api('DELETE', `/api/users/${user.id}/sessions`));
  t.is((await browser.api('POST', '/auth/tokens', { name: 'script' })).status, 401);
  t.deepEqual(await team.db('tokens'), []);
});

test('a token that is revoked after its request was admitted changes nothing', async (t) => {
  const team = await startTeam(t);
  const { id, secret } = await team.tokenFor(team.root);
  beforeNextChange(team, () => team.api('DELETE', `/auth/tokens/${id}`));
  t.is((await team.browser.api('POST', '/api/users', { email: BOB }, bearer(secret))).status, 401);
  t.deepEqual(await team.emails(), [team.root.email]);
});

test('signing out still works when the session is ended at the same moment', async (t) => {
  const team = await startTeam(t);
  const { user, browser } = await team.signedIn(BOB);
  const page = await browser.get('/logout');
  beforeNextChange(team, () => team.api('DELETE', `/api/users/${user.id}/sessions`));
  t.is((await browser.submit(page)).location, '/login');
  t.false(browser.cookies.has('access_token'));
});

test("of two saves of one version of a person's form, the second changes nothing", async (t) => {
  const team = await startTeam(t);
  const bob = await team.addUser(BOB, { role: 'admin' });
  const form = await team.admin.get(`/admin/users/${bob.id}`);
  const save = (fields) => team.admin.submit(form, fields, { action: `/admin/users/${bob.id}` });
  beforeNextChange(team, () => save({ role: 'viewer' }));
  t.is((await save({ role: 'admin', name: 'Robert' })).status, 409);
  t.like((await team.api('GET', `/api/users/${bob.id}`)).json, { role: 'viewer', name: 'bob' });
});
