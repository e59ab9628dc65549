import test from 'ava';
import { APP_KINDS, guessKind } from '../../server/admin/apps/openid-kinds.ts';
import { appSchema } from '../../server/config/instance/schema.ts';
import { unescapeHtml, wordsOf } from '../support/browser.ts';
import { MINUTE } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { CALLBACK, createClient, startOpenId } from '../support/openid.ts';
import { linkTo, startTeam } from '../support/team.ts';

const textOf = (page, id) => unescapeHtml(new RegExp(`id="${id}"[^>]*>([^<]*)`).exec(page.text)?.[1] ?? '');

/** Posts the app's form as a browser would: with its text areas, and without the boxes that are not ticked. */
function submitForm(browser, page, fields = {}) {
  const tags = [...page.text.matchAll(/<input[^>]*>|<textarea[^>]*>[^<]*/g)].map(([tag]) => tag);
  const sent = tags.filter((tag) => !/type="(checkbox|radio)"/.test(tag) || / checked/.test(tag));
  const values = sent.map((tag) => [
    /name="([^"]*)"/.exec(tag)[1],
    unescapeHtml((/^<textarea[^>]*>([^<]*)/.exec(tag) ?? /value="([^"]*)"/.exec(tag))?.[1] ?? 'on'),
  ]);
  return browser.post(new URL(page.url).pathname, { ...Object.fromEntries(values), ...fields });
}

async function addInPanel(admin, fields) {
  const form = await admin.get(linkTo(await admin.get('/admin/apps/new'), '<strong>Signs in with OpenID'));
  return submitForm(admin, form, { who: 'everyone', ...fields });
}

async function reviewAndSave(admin, form, fields = {}) {
  const review = await submitForm(admin, form, fields);
  await submitForm(admin, review, { reviewed: /name="reviewed" value="([^"]*)"/.exec(review.text)[1] });
  return review;
}

test('an admin picks a kind of app and gives its address, and what the page shows once signs someone in', async (t) => {
  const { admin, api, url, audit } = await startTeam(t);
  const page = await addInPanel(admin, { kind: 'immich', url: 'photos.one.test' });
  const secret = textOf(page, 'secret');
  t.regex(secret, /^[\da-f]{64}$/);
  t.true(textOf(page, 'app-settings').includes(`Issuer URL: ${url}\nClient ID: immich\nClient secret: ${secret}`));
  t.regex(wordsOf(page), /For Immich Not run against the real app.*stay in until the app's own session ends/);
  t.like((await api('GET', '/api/apps/immich')).json, {
    title: 'Immich',
    gate: false,
    oidc: {
      redirect_uris: [
        'https://photos.one.test/auth/login',
        'https://photos.one.test/user-settings',
        'app.immich:///oauth-callback',
      ],
    },
  });
  t.is(
    (await createClient(url, 'immich', secret, 'app.immich:///oauth-callback').signIn(admin)).claims.email,
    'root@example.com',
  );

  const later = await admin.get('/admin/apps/immich');
  t.regex(textOf(later, 'app-settings'), /Client secret: THE-SECRET/);
  t.regex(wordsOf(later), /Recent use.*root@example.com/);
  t.notRegex(wordsOf(later), /cloudflared/);
  t.false(JSON.stringify([later.text, await audit()]).includes(secret));
});

test('every kind of app can be added, and its page knows it again', async (t) => {
  const { admin, services, url } = await startTeam(t);
  for (const [kind, { isPublic, title }] of APP_KINDS) {
    const page = await addInPanel(admin, { kind, name: kind, url: 'https://apps.one.test' });
    const settings = textOf(page, 'app-settings');
    t.true(settings.includes(url) && settings.includes(isPublic ? kind : textOf(page, 'secret')), title);
    t.is(textOf(page, 'secret') === '', isPublic === true);
    const app = services.apps.current.byName(kind);
    t.is(guessKind(app.name, app.url, app.oidc), kind);
  }
});

test('another kind of app needs a redirect URI, and a wrong one is refused beside its field', async (t) => {
  const { admin, services } = await startTeam(t);
  const other = { kind: 'other', name: 'notes', url: 'https://notes.test' };
  t.regex(textOf(await addInPanel(admin, other), 'redirect_uris-note'), /is missing/);
  const wrong = await addInPanel(admin, { ...other, redirect_uris: 'https://notes.test/*' });
  t.regex(textOf(wrong, 'redirect_uris-note'), /Leave out the wildcard/);
  t.is(textOf(wrong, 'redirect_uris'), 'https://notes.test/*');
  t.deepEqual(services.apps.current.all, []);
  t.truthy(textOf(await submitForm(admin, wrong, { redirect_uris: CALLBACK }), 'secret'));
});

test('an unlisted address is named on the app page, whose button leads to adding it', async (t) => {
  const { admin, url, services } = await startTeam(t);
  const secret = textOf(
    await addInPanel(admin, { kind: 'other', name: 'wiki', url: 'http://wiki', redirect_uris: CALLBACK }),
    'secret',
  );
  const wiki = createClient(url, 'wiki', secret, 'http://wiki/cb');
  t.is((await admin.get(wiki.path())).status, 400);

  const page = await admin.get('/admin/apps/wiki');
  t.regex(
    wordsOf(page),
    /It asked to return to http:\/\/wiki\/cb ?, which is not listed\..*in the browser of root@example.com/,
  );
  const form = await admin.get(linkTo(page, 'Add it').split('#')[0]);
  t.deepEqual(services.apps.current.byName('wiki').oidc.redirect_uris, [CALLBACK]);
  t.regex(wordsOf(await reviewAndSave(admin, form)), /sign-ins will be handed to http:\/\/wiki\/cb/);
  t.is(services.apps.current.byName('wiki').gate, false);
  t.truthy((await wiki.signIn(admin)).id_token);
  t.regex(wordsOf(await admin.get('/admin/apps/wiki')), /which is listed by now/);

  await reviewAndSave(admin, await admin.get('/admin/apps/wiki/edit'), { without_gate: '' });
  t.regex(wordsOf(await admin.get('/admin/apps/wiki')), /At their next request, since the gate/);
  t.truthy((await wiki.signIn(admin)).id_token);
});

test("the app's page says why no token came, and why one was refused", async (t) => {
  const { photos, browser, admin, clock, url, receiver } = await startOpenId(t);
  const words = async () => wordsOf(await admin.get('/admin/apps/photos'));
  await photos.code(browser);
  t.regex(await words(), /None in the last week/);
  clock.advance(2 * MINUTE);
  t.regex(await words(), /People were sent back, but the app never fetched a token: is \/connect\/ behind Access\?/);

  await createClient(url, 'photos', 'wrong', CALLBACK).exchange(await photos.code(browser));
  await photos.exchange(await photos.code(browser), { redirect_uri: 'https://x.test' });
  await browser.get(photos.path({ response_type: 'token' }));
  const now = await words();
  t.regex(now, /It sent a wrong secret/);
  t.regex(now, /request for a token was refused: authorization code redirect_uri mismatch/);
  t.regex(now, /sign-in request was refused: unsupported response_type/);
  t.notRegex(now, /never fetched a token/);

  await photos.signIn(browser);
  receiver.status = 500;
  await browser.submit(await browser.get('/logout'));
  await eventually(async () => (await words()).includes('could not be told of a sign-out: it answered 500'));
});

test("strangers cannot fill the list of failures, push out a colleague's, or put markup in it", async (t) => {
  const { photos, browser, admin, newBrowser, services, db } = await startOpenId(t);
  await browser.get(photos.path({ redirect_uri: 'https://photos.one.test/real' }));
  for (let n = 0; n < 20; n++) {
    await newBrowser().get(photos.path({ redirect_uri: `https://evil.test/${n}/<script>\0\u202e${'x'.repeat(500)}` }));
    await newBrowser().get(photos.path({ client_id: `nobody-${n}` }));
    await services.deferred.flush();
  }
  t.is((await db('openid_failures')).length, 4);
  const page = await admin.get('/admin/apps/photos');
  t.regex(wordsOf(page), /photos.one.test\/real/);
  t.regex(page.text, /&lt;script&gt;%00%E2%80%AEx/);
});

test("the app's page shows the claims that it would get for someone", async (t) => {
  const { admin, photos, browser } = await startOpenId(t, { photos: { allow: { groups: ['family'] } } });
  const shown = async (email) => admin.get(`/admin/apps/photos?claims=${email}`);
  const claims = JSON.parse(unescapeHtml(/<code>(\{[^<]*)/.exec((await shown('Kim@example.com')).text)[1]));
  t.like((await photos.signIn(browser)).claims, claims);
  t.deepEqual(claims.groups, ['family']);
  t.regex(wordsOf(await shown('root@example.com')), /It would get nothing: Photos admits the group family/);
  t.regex(wordsOf(await shown('nobody@example.com')), /Nobody has that address/);
});

test('a new secret, by the page or the API, ends the last one and keeps the sign-ins', async (t) => {
  const { photos, browser, api, confirm, url, tokenFor, root, audit } = await startOpenId(t);
  const tokens = await photos.signIn(browser);
  const byPage = textOf(await confirm('/admin/apps/photos/secret'), 'secret');
  const refreshWith = async (secret) => (await createClient(url, 'photos', secret, CALLBACK).refresh(tokens)).status;
  t.deepEqual([await refreshWith(photos.secret), await refreshWith(byPage)], [401, 200]);
  const { json } = await api('POST', '/api/apps/photos/secret');
  t.deepEqual([json.client_id, await refreshWith(byPage), await refreshWith(json.client_secret)], ['photos', 401, 200]);

  t.like(await api('POST', '/api/apps/cli/secret'), { status: 409, json: { code: 'public_client' } });
  t.is((await (await tokenFor(root)).client.api('POST', '/api/apps/photos/secret')).status, 403);
  t.is((await audit('app.secret_made')).length, 3);
});

test('the account page lists the apps that someone is signed in to, and ends one', async (t) => {
  const { photos, cli, browser, admin, receiver } = await startOpenId(t);
  const endLinks = async () => [
    ...(await browser.get('/account')).text.matchAll(
      /href="(\/account\/apps\/\w+\/end)"[^>]*>End<[^>]*> the sign-in to (\w+)/g,
    ),
  ];
  const [first, second] = [await photos.signIn(browser), await photos.signIn(browser)];
  const offline = await cli.signIn(browser, { scope: 'offline_access' });
  const links = await endLinks();
  t.deepEqual(links.map(([, , title]) => title).sort(), ['Photos', 'cli']);

  const [, path] = links.find(([, , title]) => title === 'Photos');
  t.is((await admin.get(path)).status, 404);
  await browser.submit(await browser.get(path));
  for (const tokens of [first, second]) t.is((await photos.refresh(tokens)).status, 400);
  await receiver.logoutOf(first);
  t.is((await cli.refresh(offline)).status, 200);
  t.is((await endLinks()).length, 1);
});

test('settings for OpenID that would not work are refused with the reason', async (t) => {
  const { api } = await startTeam(t);
  const oidc = { redirect_uris: [CALLBACK] };
  const problemOf = (keys) =>
    appSchema
      .safeParse({ name: 'a', url: 'https://a.test', ...keys })
      .error?.issues.map(({ path, message }) => `${path[0]} ${message}`)
      .join();
  for (const uri of [
    '/callback',
    'a.test/cb',
    'localhost:8000',
    'https:a.test',
    'https://a.test/#x',
    'https://*.a.test',
    'javascript:/x',
    'data:/x',
    'https://u:p@a.test',
    'https://a.test/a b',
    'https://a.test\\@b',
  ])
    t.regex(problemOf({ oidc: { redirect_uris: [uri] } }), /^oidc cannot have/, uri);
  t.regex(problemOf({ oidc: {} }), /is missing/);
  t.regex(problemOf({ oidc: { redirect_uri: CALLBACK } }), /Did you mean redirect_uris/);
  t.regex(
    problemOf({ oidc: { redirect_uris: Array.from({ length: 21 }, (_, n) => `${CALLBACK}${n}`) } }),
    /at most 20/,
  );
  t.regex(problemOf({ oidc: { ...oidc, backchannel_logout_uri: 'app:/x' } }), /Use http or https/);
  t.regex(problemOf({ oidc: { ...oidc, public: true, secret_file: 'a' } }), /has no secret/);
  t.regex(problemOf({ gate: false }), /nothing would protect the app/);
  t.regex(problemOf({ oidc, url: 'https://a.test/path' }), /^url must be an origin/);
  for (const idle of [
    { upstream: 'http://127.0.0.1:1' },
    { public: ['/a'] },
    { rules: [{ path: '/a', second_factor: true }] },
  ])
    t.regex(problemOf({ gate: false, oidc, ...idle }), /has no effect with "gate: false"/);
  t.is(problemOf({ gate: false, oidc: { device: true }, url: 'https://a.test/path' }), undefined);

  const posted = async (keys) =>
    (
      await api('POST', '/api/apps', {
        name: 'a',
        url: 'https://a.test',
        allow: 'everyone',
        oidc: { ...oidc, ...keys },
      })
    ).json.detail;
  t.regex(await posted({ secret_file: 'a' }), /only instance.yaml may/);
  // Refused from the text alone: nothing is called.
  t.regex(await posted({ backchannel_logout_uri: 'http://[fe80::1]/logout' }), /link-local/);
});
