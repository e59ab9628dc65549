import test from 'ava';
import { appSchema } from '../../server/config/instance/schema.ts';
import { sweep } from '../../server/core/sweeper.ts';
import { appVersionOf, createApp, deleteApp, replaceApp } from '../../server/identity/apps/changes.ts';
import { endGrant, giveGrant } from '../../server/identity/apps/grants.ts';
import { wordsOf } from '../support/browser.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { answerIn, CALLBACK, query, startLogoutReceiver, startOpenId } from '../support/openid.ts';

const OFFLINE = { scope: 'openid offline_access' };
const BYE = 'https://photos.one.test/bye';
const TEST = { name: 'test' };

async function isDead(t, client, tokens) {
  t.is((await client.refresh(tokens)).json.error, 'invalid_grant');
  t.is((await client.userinfo(tokens)).status, 401);
  t.false(await client.isActive(tokens.access_token));
}

test("signing out ends that session's tokens and tells the app, and leaves another browser's alone", async (t) => {
  const { photos, browser, signIn, receiver, kim } = await startOpenId(t);
  const [here, there] = [await photos.signIn(browser), await photos.signIn(await signIn(kim.email))];
  const unfetched = await photos.code(browser, OFFLINE);
  await browser.submit(await browser.get('/logout'));

  await isDead(t, photos, here);
  t.is((await photos.exchange(unfetched)).status, 400);
  t.is((await photos.refresh(there)).status, 200);
  const { payload } = await photos.verify((await receiver.logoutOf(here)).token, {
    typ: 'logout+jwt',
    requiredClaims: ['jti', 'iat', 'exp'],
  });
  t.like(payload, { sub: kim.id, nonce: undefined });
  t.deepEqual(payload.events, { 'http://schemas.openid.net/event/backchannel-logout': {} });
  t.is(receiver.taken.length, 1);
});

test('a refresh token ends with its session, and an offline one 30 days after its last use', async (t) => {
  const { photos, cli, browser, clock, services } = await startOpenId(t);
  const [plain, offline] = [await photos.signIn(browser), await photos.signIn(browser, OFFLINE)];
  let rotating = await cli.signIn(browser, OFFLINE);
  t.is(offline.scope, 'openid offline_access');
  for (const days of [2, 29, 29]) {
    clock.advance(days * DAY);
    await sweep(services);
    t.is((await photos.refresh(plain)).status, 400);
    t.is((await photos.refresh(offline)).status, 200);
    rotating = (await cli.refresh(rotating)).json;
    t.truthy(rotating.access_token);
  }
  clock.advance(30 * DAY + HOUR);
  await isDead(t, photos, offline);
  await sweep(services);
  t.deepEqual([await services.db.read('app_sign_ins'), await services.db.read('oauth_tokens')], [[], []]);
});

test('an offline sign-in outlives a sign-out, and ends with signing out everywhere', async (t) => {
  const { photos, browser, api, kim, receiver } = await startOpenId(t);
  const tokens = await photos.signIn(browser, OFFLINE);
  await browser.submit(await browser.get('/logout'));
  await receiver.logoutOf(tokens);
  t.is((await photos.refresh(tokens)).status, 200);
  await api('DELETE', `/api/users/${kim.id}/sessions`);
  await isDead(t, photos, tokens);
});

const WAYS_TO_LOSE = {
  deactivation: ({ api, kim }) => api('PATCH', `/api/users/${kim.id}`, { active: false }),
  deletion: ({ api, kim }) => api('DELETE', `/api/users/${kim.id}`),
  'leaving the group': ({ api, kim }) => api('PATCH', `/api/users/${kim.id}`, { groups: [] }),
  async 'an end date'({ api, kim, clock }) {
    await api('PATCH', `/api/users/${kim.id}`, { expires_at: new Date(clock.now() + MINUTE).toISOString() });
    clock.advance(2 * MINUTE);
  },
  async 'a grant that is ended'({ api, kim, services }) {
    await giveGrant(services, TEST, kim.id, 'photos', null);
    await api('PATCH', `/api/users/${kim.id}`, { groups: [] });
    await endGrant(services, TEST, kim.id, 'photos');
  },
  async 'a grant that runs out'({ api, kim, services, clock }) {
    await giveGrant(services, TEST, kim.id, 'photos', clock.now() + MINUTE);
    await api('PATCH', `/api/users/${kim.id}`, { groups: [] });
    clock.advance(2 * MINUTE);
  },
};

for (const [way, lose] of Object.entries(WAYS_TO_LOSE)) {
  test(`${way} ends every token for the app at once and for good, and the app is told`, async (t) => {
    const team = await startOpenId(t, { photos: { allow: { groups: ['family'] } } });
    const { photos, browser, receiver, api, kim } = team;
    const all = [await photos.signIn(browser), await photos.signIn(browser, OFFLINE)];
    const code = await photos.code(browser);
    await lose(team);

    t.is((await photos.exchange(code)).json.error, 'invalid_grant');
    for (const tokens of all) await isDead(t, photos, tokens);
    await receiver.logoutOf(all[0]);
    await api('PATCH', `/api/users/${kim.id}`, { active: true, groups: ['family'] });
    for (const tokens of all) await isDead(t, photos, tokens);
  });
}

test('an app is told of a deactivation long after the session that signed the person in has gone', async (t) => {
  const { photos, browser, clock, services, signIn, receiver, kim } = await startOpenId(t);
  const tokens = await photos.signIn(browser);
  clock.advance(7 * DAY);
  await sweep(services);
  await (await signIn('root@example.com')).api('PATCH', `/api/users/${kim.id}`, { active: false });
  t.is((await receiver.logoutOf(tokens)).sub, kim.id);
});

test('narrowing or deleting an app tells it, and nothing made for it opens a later one of that name', async (t) => {
  const { services, clientFor, browser, admin, receiver } = await startOpenId(t);
  const document = {
    name: 'notes',
    url: 'https://notes.test',
    gate: false,
    oidc: { redirect_uris: [CALLBACK], backchannel_logout_uri: receiver.uri },
  };
  const app = appSchema.parse(document);
  await createApp(services, TEST, app);
  const notes = await clientFor('notes', CALLBACK);
  const [kims, roots] = [await notes.signIn(browser), await notes.signIn(admin, OFFLINE)];

  await replaceApp(services, TEST, appSchema.parse({ ...document, allow: { roles: ['admin'] } }), appVersionOf(app));
  await receiver.logoutOf(kims);
  t.is((await notes.refresh(roots)).status, 200);
  await deleteApp(services, TEST, 'notes');
  await receiver.logoutOf(roots);
  await createApp(services, TEST, app);
  t.is((await notes.refresh(roots)).json.error, 'invalid_client');
  await isDead(t, await clientFor('notes', CALLBACK), roots);
});

test('an app that is down gets its logout when it is back, for a day, and one that hangs delays no other', async (t) => {
  const hanging = await startLogoutReceiver(t);
  const slow = {
    name: 'a-slow',
    url: 'https://slow.test',
    gate: false,
    oidc: { redirect_uris: [CALLBACK], backchannel_logout_uri: hanging.uri },
  };
  const { photos, browser, receiver, clock, clientFor, db, services } = await startOpenId(t, { apps: [slow] });
  await (await clientFor('a-slow', CALLBACK)).signIn(browser);
  const tokens = await photos.signIn(browser);
  [hanging.status, receiver.status] = [null, 503];
  await browser.submit(await browser.get('/logout'));
  await eventually(() => receiver.tries > 0 && hanging.tries > 0);

  receiver.status = 200;
  clock.advance(11 * SECOND);
  t.truthy(await receiver.logoutOf(tokens));
  await eventually(async () => (await db('pending_logouts').pluck('app')).join() === 'a-slow');
  clock.advance(DAY + HOUR);
  await sweep(services);
  t.deepEqual(await db('pending_logouts'), []);
});

test("logout with this session's hint asks nothing, and returns to a listed address with the state", async (t) => {
  const { photos, browser, receiver, clock } = await startOpenId(t);
  const tokens = await photos.signIn(browser);
  clock.advance(2 * HOUR);
  const posted = await browser.post(
    '/oauth/logout',
    { id_token_hint: tokens.id_token, post_logout_redirect_uri: BYE, state: 'a b' },
    { 'sec-fetch-site': 'cross-site' },
  );
  t.is((await browser.get(posted.location)).location, `${BYE}?state=a+b`);
  t.is(await browser.whoAmI(), undefined);
  t.regex((await browser.get(photos.path())).location, /^\/login/);
  await receiver.logoutOf(tokens);
});

test("logout asks first with no hint, another session's, or a forged one", async (t) => {
  const { photos, browser, signIn, kim } = await startOpenId(t);
  const [own, others] = [await photos.signIn(browser), await photos.signIn(await signIn(kim.email))];
  const forged = own.id_token.replace(/[^.]*$/, others.id_token.split('.')[2]);
  let page: object;
  for (const id_token_hint of [undefined, 'junk', others.id_token, forged]) {
    page = await browser.get(
      `/oauth/logout?${query({ id_token_hint, client_id: 'photos', post_logout_redirect_uri: BYE, state: 's' })}`,
    );
    t.regex(wordsOf(page), /You are signed in as kim@example.com/);
    t.is(await browser.whoAmI(), kim.email);
  }
  t.is((await browser.submit(page)).location, `${BYE}?state=s`);
  await isDead(t, photos, own);
});

test('an unlisted return address is not followed, and does not stop the sign-out', async (t) => {
  const { photos, browser, signIn, kim } = await startOpenId(t);
  const post_logout_redirect_uri = 'https://evil.test/';
  const path = `/oauth/logout?${query({ id_token_hint: (await photos.signIn(browser)).id_token, post_logout_redirect_uri })}`;
  t.is((await browser.get(path)).location, '/login');
  t.is(await browser.whoAmI(), undefined);
  t.is((await browser.get(path)).location, '/login');

  const again = await signIn(kim.email);
  const _csrf = /name="_csrf" value="([^"]*)"/.exec((await again.get(path)).text)[1];
  t.is(
    (await again.post(`/oauth/logout/confirm?${query({ client_id: 'photos', post_logout_redirect_uri })}`, { _csrf }))
      .location,
    '/login',
  );
});

test('signing out of an app leaves Access too, and the same assertion does not sign straight back in', async (t) => {
  const { photos, edge, newBrowser } = await startOpenId(t, { cloudflare: true });
  const browser = newBrowser(await edge.headersFor('alice@example.com'));
  const { id_token } = await photos.signIn(browser);
  const reply = await browser.get(`/oauth/logout?${query({ id_token_hint: id_token, post_logout_redirect_uri: BYE })}`);
  t.is(reply.location, '/cdn-cgi/access/logout');
  t.is(answerIn(await browser.get(photos.path({ prompt: 'none' }))).error, 'login_required');
  t.regex((await browser.open(photos.path())).url, /\/login\?next=/);
});

test('a token that was refused stays dead when access comes straight back', async (t) => {
  const { photos, browser, db, kim, receiver } = await startOpenId(t, { photos: { allow: { groups: ['family'] } } });
  const tokens = await photos.signIn(browser);
  // Unannounced, so that only the refusal itself can end the sign-in.
  const setGroups = (groups) =>
    db('users')
      .where({ id: kim.id })
      .update({ groups: JSON.stringify(groups) });
  await setGroups([]);
  t.is((await photos.refresh(tokens)).status, 400);
  await setGroups(['family']);
  await isDead(t, photos, tokens);
  await receiver.logoutOf(tokens);
});

test('a password reset ends an offline sign-in', async (t) => {
  const { photos, browser, confirm, kim, newBrowser } = await startOpenId(t);
  const tokens = await photos.signIn(browser, OFFLINE);
  const [link] = /\/login\/reset\/confirm\?token=\w+/.exec(
    (await confirm(`/admin/users/${kim.id}/password-link`)).text,
  );
  const elsewhere = newBrowser();
  await elsewhere.submit(await elsewhere.get(link), { password: 'quiet meadow copper 77' });
  await isDead(t, photos, tokens);
});
