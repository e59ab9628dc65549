import test from 'ava';
import { bearer, wordsOf } from '../support/browser.ts';
import { PASSWORD } from '../support/gatehouse.ts';
import { callMcp, mcpClient, startMcp } from '../support/mcp.ts';
import { answerIn } from '../support/openid.ts';
import { linkTo } from '../support/team.ts';

const HOSTED = 'https://assistant.two.test/back';

test('the consent page names the client as text, the app and the host, after a sign-in and every time', async (t) => {
  const { newClient, newBrowser, url } = await startMcp(t);
  const client = await newClient({ client_name: '<i>Evil\u202e\n\0 twin', redirect_uris: [HOSTED] });
  const browser = newBrowser();
  const login = await browser.get(client.path());
  const form = await browser.get(login.location.replace('/login', '/login/password'));
  const page = await browser.follow(browser.submit(form, { email: 'kim@example.com', password: PASSWORD }));
  t.regex(wordsOf(page), /use Tools as you.*<i>Evil twin ”. Nobody has verified.*answer goes to assistant\.two\.test/);
  t.false(page.text.includes('<i>'));
  t.regex(page.headers['content-security-policy'], /frame-ancestors 'none'/);

  const reply = await browser.submit(page, { answer: 'allow' });
  t.true(reply.location.startsWith(`${HOSTED}?code=`));
  t.like(answerIn(reply), { state: 'st', iss: url });
  t.is((await browser.get(client.path({ answer: 'allow' }))).status, 200);
});

test("the consent page shows an address whole if its scheme is not the web's, since it may lead to a site", async (t) => {
  const { newClient, browser } = await startMcp(t);
  for (const uri of ['browser:https://far.two.test/back', 'browser://open?url=far.two.test']) {
    const client = await newClient({ redirect_uris: [uri] });
    t.true(wordsOf(await browser.get(client.path())).includes(`answer goes to ${uri}`), uri);
  }
});

test('a refusal goes back to the MCP client, and nothing is stored', async (t) => {
  const { newClient, browser, url, db } = await startMcp(t);
  const client = await newClient({ redirect_uris: [HOSTED] });
  for (const answer of ['deny', ''])
    t.like(answerIn(await client.answer(browser, answer)), {
      error: 'access_denied',
      state: 'st',
      iss: url,
      code: undefined,
    });
  t.deepEqual(await db('app_sign_ins'), []);
});

test('consent cannot be posted from elsewhere, by a token, or for another person', async (t) => {
  const { newClient, browser, kim, tokenFor, db, root } = await startMcp(t);
  const client = await newClient();
  const page = await browser.get(client.path());
  const action = client.path().replace('authorize', 'consent');
  const fields = { answer: 'allow', user: kim.id };
  t.is((await browser.post(action, fields)).status, 403);
  t.is((await browser.submit(page, fields, { headers: { origin: 'https://evil.test' } })).status, 403);
  const token = bearer((await tokenFor(kim)).secret);
  t.is((await browser.post(action, fields, token)).status, 403);
  t.is((await browser.get(client.path(), token)).status, 403);
  t.regex(wordsOf(await browser.submit(page, { ...fields, user: root.id })), /use Tools as you/);
  t.deepEqual(await db('app_sign_ins'), []);
});

test('nobody approves an MCP client for an app or path that they may not open', async (t) => {
  const rules = [{ path: '/mcp', allow: { groups: ['bots'] }, second_factor: true }];
  const { newClient, browser, admin, signedIn } = await startMcp(t, { tools: { rules } });
  const client = await newClient();
  for (const refused of [admin, browser]) t.regex(wordsOf(await refused.get(client.path())), /may not open Tools/);
  const lee = await signedIn('lee@example.com', { groups: ['staff', 'bots'] });
  t.regex((await lee.browser.get(client.path())).location, /^\/login\/step-up/);
});

test('access that is lost while the consent page is open gives no code', async (t) => {
  const { newClient, browser, api, kim } = await startMcp(t);
  const page = await browser.get((await newClient()).path());
  await api('PATCH', `/api/users/${kim.id}`, { groups: [] });
  t.is((await browser.submit(page, { answer: 'allow' })).status, 403);
});

test('a missing resource means the only MCP app, and is an error among several', async (t) => {
  const one = await startMcp(t);
  const client = await one.newClient();
  for (const resource of [undefined, `${one.resource.replace('tools', 'TOOLS')}/`])
    t.is((await callMcp(one.resource, await client.connect(one.browser, { resource }))).status, 200);

  const two = await startMcp(t, { ops: { mcp: '/mcp' } });
  const { path } = await two.newClient();
  for (const target of [path({ resource: undefined }), `${path()}&resource=${two.ops}/mcp`])
    t.is(answerIn(await two.browser.get(target)).error, 'invalid_target');
});

test("an MCP client's bad request gets the RFC's error, or a page that names the cause", async (t) => {
  const { newClient, browser, tools, url, resource } = await startMcp(t);
  const client = await newClient();
  for (const [params, error] of [
    [{ code_challenge: undefined, code_challenge_method: undefined }, 'invalid_request'],
    [{ code_challenge_method: 'plain' }, 'invalid_request'],
    [{ resource: `${tools}/admin` }, 'invalid_target'],
    [{ resource: 'nonsense' }, 'invalid_target'],
    [{ prompt: 'none' }, 'consent_required'],
  ])
    t.is(answerIn(await browser.get(client.path(params))).error, error);
  for (const [path, cause] of [
    [client.path({ redirect_uri: HOSTED }), /address that it has not registered/],
    [client.path({ response_mode: 'form_post' }), /in the query/],
    [mcpClient(url, '_mcp_\0gone', resource).path(), /registration may have expired/],
  ]) {
    const page = await browser.get(path);
    t.like(page, { status: 400, location: undefined });
    t.regex(wordsOf(page), cause);
  }
});

test("a registered client's error sends nobody to its site without a click", async (t) => {
  const { newClient, newBrowser } = await startMcp(t);
  const client = await newClient({ redirect_uris: [HOSTED] });
  for (const params of [{ prompt: 'none' }, { resource: 'https://x.test' }, { response_type: 'token' }]) {
    const page = await newBrowser().get(client.path(params));
    t.like(page, { status: 400, location: undefined });
    t.regex(linkTo(page, 'Go back to assistant.two.test'), /^https:\/\/assistant\.two\.test\/back[?#]error=/);
  }
});
