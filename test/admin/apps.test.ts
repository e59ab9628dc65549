import { once } from 'node:events';
import test from 'ava';
import { WebSocket, WebSocketServer } from 'ws';
import { appSchema } from '../../server/config/instance/schema.ts';
import { panelProblem, resolvedProblem } from '../../server/identity/apps/panel-limits.ts';
import { SVG } from '../support/apps.ts';
import { unescapeHtml, wordsOf } from '../support/browser.ts';
import { startPanel } from '../support/panel.ts';
import { everyItem, linkTo } from '../support/team.ts';
import { addTotp } from '../support/totp.ts';
import { csrfTokenIn, postMultipart } from '../support/uploads.ts';

const NEW = '/admin/apps/new';
const errorAt = (page, field) =>
  unescapeHtml(new RegExp(`id="${field}-note" role="alert">([^<]*)`).exec(page.text)?.[1] ?? '');
const reviewedIn = (page) => /name="reviewed" value="([^"]*)"/.exec(page.text)?.[1];

test('the first app is added in the form and opens at once, its WebSocket too', async (t) => {
  const { admin, upstream, urlOf, signedIn, api, audit } = await startPanel(t);
  new WebSocketServer({ server: upstream.server }).on('connection', (socket, req) =>
    socket.send(req.headers['remote-email']),
  );
  const wiki = urlOf('wiki');
  const fields = { name: 'Team wiki', url: `${wiki}/`, upstream: String(upstream.port), who: 'everyone' };
  const page = await admin.follow(admin.submit(await admin.get(NEW), fields));
  t.regex(wordsOf(page), /Team wiki is added.* Answers .*root@example.com Every member/);
  t.like((await api('GET', '/api/apps/team-wiki')).json, {
    title: 'Team wiki',
    upstream: upstream.url,
    source: 'panel',
  });

  const { browser } = await signedIn('ann@example.com');
  t.is((await browser.open(`${wiki}/page`)).json.headers['remote-email'], 'ann@example.com');
  const cookie = [...browser.jarFor(wiki)].map((pair) => pair.join('=')).join('; ');
  const socket = new WebSocket(`ws://127.0.0.1:${new URL(wiki).port}/`, {
    headers: { host: new URL(wiki).host, cookie },
  });
  t.is(String((await once(socket, 'message'))[0]), 'ann@example.com');
  socket.terminate();
  t.like(await audit('app.created'), [
    { actor: 'root@example.com', app: 'team-wiki', detail: { after: { url: wiki } } },
  ]);
  t.like(await audit('app.opened'), { length: 1, 0: { target: 'ann@example.com', app: 'team-wiki' } });
  t.regex(wordsOf(await admin.get('/admin/apps/team-wiki')), /Recent use.*ann@example.com.*Recent refusals/);
});

test('a slip in the form gets its error beside the field, keeps what was typed and adds nothing', async (t) => {
  const { admin, addApp, api, url } = await startPanel(t);
  const taken = await addApp('taken');
  const good = { name: 'wiki', url: 'wiki.example.com', description: '<b>"Ours"</b>', who: 'everyone' };
  for (const [slip, field, words, status = 400] of [
    [{ who: '' }, 'who', /Choose who/],
    [{ who: 'some' }, 'who', /Pick a role/],
    [{ groups: 'ops' }, 'who', /Clear one or the other/],
    [{ who: 'some', groups: 'a/b' }, 'groups', /not a group name/],
    [{ who: 'some', users: 'ann' }, 'users', /ann/],
    [{ name: '' }, 'name', /Give it a name/],
    [{ name: 'Taken' }, 'name', /its own name/, 409],
    [{ url: taken }, 'url', /shares the host name/, 409],
    [{ url }, 'url', /lock you out/],
    [{ url: 'https://wiki.example.com/path' }, 'url', /no path/],
    [{ upstream: 'unix:///run/wiki.sock' }, 'upstream', /only instance.yaml/],
    [{ networks: '10.0.0.0/0' }, 'networks', /not \/0/],
    [{ public: '/a\n/b/*' }, 'public', /wildcard/],
    [{ rule0_path: '/admin' }, 'rule0', /asks for nothing/],
    [{ rule0_groups: 'ops' }, 'rule0', /Start it with \//],
    [{ rule0_path: '/a', rule0_role: 'everyone', rule0_groups: 'ops' }, 'rule0', /Clear one/],
  ]) {
    const page = await admin.submit(await admin.get(NEW), { ...good, ...slip });
    t.is(page.status, status, JSON.stringify(slip));
    t.regex(errorAt(page, field), words);
    t.true(page.text.includes('value="&lt;b&gt;&quot;Ours&quot;&lt;/b&gt;"'));
  }
  t.is((await api('GET', '/api/apps')).json.items.length, 1);
});

test('an edit says who gains and who loses, and only what was reviewed is saved', async (t) => {
  const { admin, addApp, addUser, api, audit } = await startPanel(t);
  await addUser('ann@example.com', { groups: ['ops'] });
  await addUser('bob@example.com', { groups: ['sales'] });
  await addUser('cy@example.com', { groups: ['ops', 'sales'] });
  await addApp('wiki', { allow: { groups: ['ops'] } });
  const groupsNow = async () => (await api('GET', '/api/apps/wiki')).json.allow.groups;

  const change = { groups: 'sales', public: '/hook', rule0_path: '/admin', rule0_role: 'admin' };
  const review = await admin.submit(await admin.get('/admin/apps/wiki/edit'), change);
  for (const sentence of [
    '1 person gains access: bob@example.com',
    '1 person loses access: ann@example.com',
    '1 person loses /admin: cy@example.com',
    'Anyone on the internet will be able to open /hook',
  ])
    t.true(wordsOf(review).includes(sentence), `${sentence}: ${wordsOf(review)}`);
  const again = await admin.submit(review, { reviewed: reviewedIn(review), who: 'everyone' });
  t.regex(wordsOf(again), /It will admit every member/);
  t.deepEqual(await groupsNow(), ['ops']);

  t.is((await admin.submit(review, { reviewed: reviewedIn(review) })).location, '/admin/apps/wiki');
  t.deepEqual(await groupsNow(), ['sales']);
  t.like(await audit('app.changed'), [
    { detail: { before: { allow: { groups: ['ops'] } }, after: { public: ['/hook'] } } },
  ]);
  const stale = await admin.submit(again, { reviewed: reviewedIn(again) });
  t.is(stale.status, 409);
  t.deepEqual(await groupsNow(), ['sales']);
});

test('the form gives back every setting as it was, with the most rules and people', async (t) => {
  const { admin, addApp } = await startPanel(t);
  const rules = Array.from({ length: 50 }, (_, index) => ({
    path: `/part ${index}`,
    methods: ['POST', 'PUT'],
    allow: index % 2 ? 'everyone' : { roles: ['admin'], groups: ['a', 'b'], users: ['x@example.com'] },
    networks: ['192.0.2.0/24', '::1'],
    second_factor: true,
  }));
  const users = Array.from({ length: 300 }, (_, index) => `person${index}@example.com`);
  const groups = Array.from({ length: 30 }, (_, index) => `group${10 + index}`);
  await addApp('wiki', { title: 'Wiki', allow: { users, groups }, public: ['/a b', '/c'], second_factor: true, rules });
  const reply = await admin.follow(admin.submit(await admin.get('/admin/apps/wiki/edit')));
  t.regex(wordsOf(reply), /Nothing was changed/);
});

test('the API replaces each key that is given, and refuses what it cannot take', async (t) => {
  const file = { name: 'new', url: 'http://file.test' };
  const { api, admin, addApp, keysOf } = await startPanel(t, { instance: { apps: [file] } });
  await addApp('wiki', { title: 'Wiki', networks: ['192.0.2.7'] });
  const { json } = await api('PATCH', '/api/apps/wiki', { networks: null, allow: { roles: ['admin'] } });
  t.like(json, { title: 'Wiki', networks: undefined, allow: { roles: ['admin'] } });
  t.deepEqual((await api('PATCH', '/api/apps/wiki', json)).json, json);
  for (const [method, path, body, status, words] of [
    ['POST', '', keysOf('other', { allow: undefined }), 400, /allow: is required/],
    ['POST', '', keysOf('other', { allow: null }), 400, /allow/],
    ['POST', '', keysOf('other', { icon: 'a.png' }), 400, /only instance.yaml/],
    ['POST', '', keysOf('other', { name: 'WIKI' }), 409, /name_taken/],
    ['POST', '', keysOf('other', { url: 'https://file.test:8443' }), 409, /host_taken/],
    ['PATCH', '/wiki', { allow: null }, 400, /allow: is required/],
    ['PATCH', '/wiki', { name: 'other' }, 400, /cannot change/],
    ['PATCH', '/wiki', { netwroks: null }, 400, /Did you mean networks/],
    ['PATCH', '/new', { title: 'File' }, 409, /managed_by_file/],
    ['DELETE', '/new', undefined, 409, /managed_by_file/],
  ]) {
    const reply = await api(method, `/api/apps${path}`, body);
    t.is(reply.status, status, reply.text);
    t.regex(reply.text, words);
  }
  t.deepEqual(
    (await everyItem(api, '/api/apps?limit=1')).map(({ name, source }) => [name, source]),
    [
      ['new', 'file'],
      ['wiki', 'panel'],
    ],
  );
  const itsPage = await admin.get(linkTo(await admin.get('/admin/apps'), 'new<'));
  t.regex(wordsOf(itsPage), /This app is in instance.yaml/);
});

test('a link-local upstream is refused as text, with no connection made', async (t) => {
  const app = (upstream) => appSchema.parse({ name: 'a', url: 'http://a.test', upstream });
  const hosts = [
    '169.254.169.254',
    '2852039166',
    '0xa9.0xfe.0.1',
    '169.254.1',
    '[fe80::1]',
    '[::ffff:169.254.0.1]',
    '[64:ff9b::a9fe:1]',
    '[fd00:ec2::254]',
  ];
  for (const host of hosts) t.regex(panelProblem(app(`http://${host}`))?.problem, /link-local/, host);
  for (const host of ['127.0.0.1', '10.0.0.7', '[::1]', '169.253.0.1'])
    t.is(panelProblem(app(`http://${host}`)), undefined);
  const resolvingTo = (...addresses) =>
    resolvedProblem(app('http://inside.test'), async () => addresses.map((address) => ({ address })));
  t.like(await resolvingTo('10.0.0.7', '169.254.0.1'), { key: 'upstream' });
  t.is(await resolvingTo('10.0.0.7'), undefined);
});

test('an icon is judged by its content, and served so that no script in it runs', async (t) => {
  const { admin, addApp, browser } = await startPanel(t);
  const wiki = await addApp('wiki', { title: 'Team wiki', description: 'How <we> work' });
  t.regex(wordsOf(await admin.get('/dashboard')), /TW Team wiki How <we> work/);
  const _csrf = csrfTokenIn(await admin.get('/admin/apps/wiki'));
  const upload = (bytes) =>
    postMultipart(admin, '/admin/apps/wiki/icon', { _csrf, icon: { filename: 'a.png', bytes } });
  t.regex(errorAt(await upload(Buffer.from('<html><script>')), 'icon'), /not a PNG/);
  t.regex(errorAt(await upload(Buffer.concat([SVG, Buffer.alloc(256 * 1024)])), 'icon'), /256 KiB/);
  t.is((await upload(SVG)).status, 302);

  const login = await browser.open(`${wiki}/`);
  t.regex(wordsOf(login), /Sign in to open Team wiki/);
  const icon = await browser.get(/class="app-icon" src="([^"]*)"/.exec(login.text)[1]);
  t.like(icon, { bytes: SVG, headers: { 'content-type': 'image/svg+xml', 'x-content-type-options': 'nosniff' } });
  t.regex(icon.headers['content-security-policy'], /default-src 'none'.*sandbox;/);
  await admin.post('/admin/apps/wiki/icon', { _csrf, remove: '1' });
  t.is((await browser.get(icon.url)).status, 404);
});

test("a new admin's list of first steps ticks itself off", async (t) => {
  const { admin, addApp, addUser, clock } = await startPanel(t, { cloudflare: true });
  const done = async () => wordsOf(await admin.get('/dashboard')).match(/Done:/g)?.length;
  t.is(await done(), 1);
  await addApp('wiki');
  await addUser('ann@example.com');
  t.is(await done(), 3);
  await addTotp(admin, clock);
  t.notRegex(wordsOf(await admin.get('/dashboard')), /First steps/);
});
