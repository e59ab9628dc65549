import { deepStrictEqual } from 'node:assert';
import test from 'ava';
import fc from 'fast-check';
import { decodeJwt } from 'jose';
import { sweep } from '../../server/core/sweeper.ts';
import { GATEHOUSE_AUDIENCE, signSessionJwt } from '../../server/identity/sessions/jwt.ts';
import { startSession } from '../../server/identity/sessions/sessions.ts';
import { revokeSessions } from '../../server/identity/sessions/sign-out.ts';
import { createToken } from '../../server/identity/tokens/tokens.ts';
import { deleteUser, updateUser } from '../../server/identity/users/changes.ts';
import { bearer } from '../support/browser.ts';
import { HOUR, SECOND, startGatehouse } from '../support/gatehouse.ts';

/** What the tables say of a credential, worked out without the code under test. */
async function stored({ db, clock }, { table, id }) {
  const row = await db(table).where({ id }).where('expires_at', '>', clock.now()).first();
  const user = row && (await db('users').where({ id: row.user_id, deactivated_at: null }).first());
  return user ? { id: user.id, role: user.role, groups: JSON.parse(user.groups) } : 401;
}

async function answered({ newBrowser }, { secret }) {
  const { status, json } = await newBrowser(bearer(secret)).get('/auth/me');
  return status === 200 ? { id: json.id, role: json.role, groups: json.groups } : status;
}

const session = (secret) => ({ table: 'sessions', id: decodeJwt(secret).sid, secret });

/** Each acts through one server on one person, and returns the credential that it made, if any. */
const ACTIONS = {
  async signIn({ services, db }, { id }) {
    const user = await db('users').where({ id }).first();
    const outcome = user && (await startSession(services, { user, method: 'password' }, { ip: '192.0.2.1' }));
    return outcome?.ok && session(await signSessionJwt(services, outcome.principal, GATEHOUSE_AUDIENCE));
  },
  async arrive({ newBrowser, edge }, { email }) {
    const browser = newBrowser(await edge.headersFor(email));
    return (await browser.whoAmI()) && session(browser.cookies.get('access_token'));
  },
  async makeToken({ services }, { id }) {
    const made = await createToken(services, {}, id, { name: 'script', days: 1, app: null });
    return made.ok && { table: 'tokens', id: made.token.id, secret: made.secret };
  },
  signOut: ({ newBrowser }, _person, one) => newBrowser(bearer(one.secret)).post('/logout'),
  revokeToken: ({ newBrowser }, _person, one) => newBrowser(bearer(one.secret)).api('DELETE', `/auth/tokens/${one.id}`),
  revokeOne: ({ services }, { id }, one) => revokeSessions(services, {}, id, { only: one.id }),
  revokeOthers: ({ services }, { id }, one) => revokeSessions(services, {}, id, { except: one.id }),
  revokeAll: ({ services }, { id }) => revokeSessions(services, {}, id, 'all'),
  promote: ({ services }, { id }) => updateUser(services, {}, id, { role: 'admin' }),
  demote: ({ services }, { id }) => updateUser(services, {}, id, { role: 'viewer' }),
  regroup: ({ services }, { id }, one) => updateUser(services, {}, id, { groups: [one.id.slice(0, 8)] }),
  deactivate: ({ services }, { id }) => updateUser(services, {}, id, { active: false }),
  activate: ({ services }, { id }) => updateUser(services, {}, id, { active: true }),
  remove: ({ services }, { id }) => deleteUser(services, {}, id),
  async waitHours({ services, clock }) {
    clock.advance(13 * HOUR);
    await sweep(services);
  },
};

const step = fc.record({
  action: fc.constantFrom(...Object.keys(ACTIONS), 'signIn', 'arrive', 'makeToken', 'activate'),
  server: fc.nat(1),
  person: fc.nat(1),
  credential: fc.nat(20),
  // Whether the caches are empty and filling while the change is made, or warm.
  racing: fc.boolean(),
});

test('after any sequence of sign-ins, revocations and changes, both servers answer as the database does', async (t) => {
  const first = await startGatehouse(t, { cloudflare: true, env: { LOG_LEVEL: 'error' } });
  const servers = [first, await startGatehouse(t, { beside: first })];
  first.clock.freeze();
  await first.addUser('root@example.com', { role: 'admin' });
  const outcomes = new Set();
  let added = 0;

  async function newPerson() {
    const person = await first.addUser(`person${added++}@example.com`);
    return { ...person, credentials: [await ACTIONS.signIn(first, person), await ACTIONS.makeToken(first, person)] };
  }

  const property = fc.asyncProperty(fc.array(step, { minLength: 8, maxLength: 12 }), async (steps) => {
    const people = [await newPerson(), await newPerson()];
    const ofEveryone = (ask) => Promise.all(people.flatMap(({ credentials }) => credentials).map(ask));
    const answersOf = (server) => ofEveryone((one) => answered(server, one));
    await Promise.all(servers.map(answersOf));

    for (const { action, server, person, credential, racing } of steps) {
      const { credentials } = people[person];
      if (racing) for (const { services } of servers) services.cache.forget(new Set([people[person].id]));
      const [made] = await Promise.all([
        ACTIONS[action](servers[server], people[person], credentials[credential % credentials.length]),
        ...(racing ? servers.map(answersOf) : []),
      ]);
      if (made?.secret) credentials.push(made);

      const truth = await ofEveryone((one) => stored(first, one));
      for (const answer of truth) outcomes.add(answer.role ?? answer);
      deepStrictEqual(await answersOf(servers[server]), truth);
      first.clock.advance(SECOND);
      deepStrictEqual(await answersOf(servers[1 - server]), truth);
    }
  });
  await fc.assert(property, { seed: 8, numRuns: 15, endOnFailure: true });
  t.deepEqual([...outcomes].sort(), [401, 'admin', 'analyst', 'viewer']);
});

test('a lookup that read its row before a change is not kept after it', async (t) => {
  const { services, signedIn } = await startGatehouse(t);
  const { user } = await signedIn('bob@example.com');
  const principal = { user, expiresAt: Number.POSITIVE_INFINITY };
  const key = { scope: 'test', credential: 'credential' };
  await services.cache.resolve(key, async () => {
    await updateUser(services, {}, user.id, { active: false });
    return { ok: true, principal };
  });
  t.deepEqual(await services.cache.resolve(key, async () => ({ ok: false })), { ok: false });
});
