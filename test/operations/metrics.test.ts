import { readFileSync } from 'node:fs';
import test from 'ava';
import { startGate } from '../support/apps.ts';
import { bearer } from '../support/browser.ts';
import { MINUTE, startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { ROOT } from '../support/process.ts';

const METRICS_TOKEN = 'a token for the metrics tests'.replaceAll(' ', '-');

async function scrape({ newBrowser }) {
  const { text } = await newBrowser().get('/metrics', bearer(METRICS_TOKEN));
  return Object.fromEntries([...text.matchAll(/^([^#\s]+) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]));
}

test('there are no metrics until METRICS_TOKEN is set', async (t) => {
  const { browser } = await startGatehouse(t);
  t.is((await browser.get('/metrics', bearer(METRICS_TOKEN))).status, 404);
});

test('the metrics need their own token: being an admin is not enough', async (t) => {
  const { signedIn } = await startGatehouse(t, { env: { METRICS_TOKEN } });
  const { browser } = await signedIn('ada@example.com', { role: 'admin' });
  for (const token of [
    undefined,
    '',
    METRICS_TOKEN.slice(0, -1),
    `${METRICS_TOKEN}x`,
    browser.cookies.get('access_token'),
  ]) {
    const reply = await browser.get('/metrics', token === undefined ? {} : bearer(token));
    t.like(reply, { status: 401, headers: { 'www-authenticate': 'Bearer' } });
  }
  const reply = await browser.get('/metrics', bearer(METRICS_TOKEN));
  t.is(reply.status, 200);
  t.regex(reply.headers['content-type'], /^text\/plain; version=0\.0\.4/);
});

test('sign-ins, rejected assertions and key fetches are counted, and no label holds an address', async (t) => {
  const gatehouse = await startGatehouse(t, { cloudflare: true, env: { METRICS_TOKEN } });
  const { newBrowser, edge, clock } = gatehouse;
  await gatehouse.signedIn('ada@example.com');
  await newBrowser().api('POST', '/auth/token', { email: 'ada@example.com', password: 'wrong' });
  await newBrowser().whoAmI(await edge.headersFor('bob@example.com'));
  await newBrowser().whoAmI(await edge.headersFor('bob@example.com', { aud: ['other'] }));
  edge.answer = (res) => res.writeHead(500).end();
  clock.advance(MINUTE);
  await newBrowser().whoAmI(await edge.headersFor('bob@example.com', {}, { ...edge.keys[0], kid: 'new' }));

  const metrics = await scrape(gatehouse);
  t.like(metrics, {
    'gatehouse_sign_ins_total{method="password",result="ok"}': 1,
    'gatehouse_sign_ins_total{method="password",result="refused"}': 1,
    'gatehouse_sign_ins_total{method="cloudflare",result="ok"}': 1,
    'gatehouse_assertions_rejected_total{reason="wrong_audience"}': 1,
    'gatehouse_assertions_rejected_total{reason="unknown_key"}': 1,
    'gatehouse_key_fetches_total{result="ok"}': 1,
    'gatehouse_key_fetches_total{result="failed"}': 1,
  });
  t.notRegex(Object.keys(metrics).join(), /@|example|127\.0/);
});

test('each cache lookup is counted once, however often the metrics are read', async (t) => {
  const gatehouse = await startGatehouse(t, { env: { METRICS_TOKEN } });
  const { browser } = await gatehouse.signedIn('ada@example.com');
  for (const hits of [0, 1, 2]) {
    await browser.whoAmI();
    t.like(await scrape(gatehouse), {
      'gatehouse_cache_lookups_total{result="miss"}': 1,
      'gatehouse_cache_lookups_total{result="hit"}': hits,
    });
  }
});

const startingWith = (prefix, metrics) =>
  Object.fromEntries(Object.entries(metrics).filter(([name]) => name.startsWith(prefix)));

test('each decision of the gate is counted and timed under its app, as the proxy and as the check', async (t) => {
  const gate = await startGate(t, {
    cloudflare: true,
    env: { METRICS_TOKEN },
    instance: { allowed_domains: ['example.com'] },
    apps: { ops: { allow: { groups: ['ops'] } } },
  });
  const { newBrowser, edge, wiki, ops } = gate;
  const bob = await edge.headersFor('bob@example.com');
  const check = (url, headers) =>
    newBrowser().get('/auth/verify/nginx', { 'x-original-url': url, 'x-original-method': 'GET', ...headers });

  for (const [url, headers] of [
    [`${wiki}/secret-page`, bob],
    [`${wiki}/public`, {}],
    [`${wiki}/`, {}],
    [`${wiki}/`, bearer('gth_wrong')],
    [`${wiki}/`, await edge.headersFor('eve@other.test')],
    [`${ops}/`, bob],
  ]) {
    await newBrowser().get(url, headers);
    await check(url, headers);
  }
  t.is((await check('http://chosen-by-a-visitor.test/', bob)).status, 403);

  await scrape(gate);
  const metrics = await scrape(gate);
  t.deepEqual(startingWith('gatehouse_gate_decisions', metrics), {
    'gatehouse_gate_decisions_total{app="wiki",decision="allowed"}': 2,
    'gatehouse_gate_decisions_total{app="wiki",decision="public"}': 2,
    'gatehouse_gate_decisions_total{app="wiki",decision="sign_in"}': 2,
    'gatehouse_gate_decisions_total{app="wiki",decision="bad_token"}': 2,
    'gatehouse_gate_decisions_total{app="wiki",decision="refused"}': 2,
    'gatehouse_gate_decisions_total{app="ops",decision="not_admitted"}': 2,
  });
  t.deepEqual(startingWith('gatehouse_gate_duration_seconds_count', metrics), {
    'gatehouse_gate_duration_seconds_count{app="wiki"}': 10,
    'gatehouse_gate_duration_seconds_count{app="ops"}': 2,
  });
  t.true(metrics['gatehouse_gate_duration_seconds_sum{app="wiki"}'] > 0);
  t.notRegex(Object.keys(metrics).join(), /@|\.test|secret-page|127\.0/);
});

test("the gate's time is taken before the app has answered", async (t) => {
  const waiting = [];
  const gate = await startGate(t, {
    env: { METRICS_TOKEN },
    routes: { '/public/slow': (_req, res) => waiting.push(res) },
  });
  const reply = gate.browser.get(`${gate.wiki}/public/slow`);
  const res = await eventually(() => waiting[0]);
  const during = startingWith('gatehouse_gate', await scrape(gate));
  t.is(during['gatehouse_gate_duration_seconds_count{app="wiki"}'], 1);
  res.end();
  t.is((await reply).status, 200);
  t.deepEqual(startingWith('gatehouse_gate', await scrape(gate)), during);
});

test("/metrics on an app's host is the app's own", async (t) => {
  const { browser, wiki } = await startGate(t, { env: { METRICS_TOKEN } });
  t.is((await browser.api('GET', `${wiki}/metrics`, undefined, bearer(METRICS_TOKEN))).status, 401);
});

test('the manual lists exactly the series that exist', async (t) => {
  const { browser } = await startGatehouse(t, { env: { METRICS_TOKEN } });
  const { text } = await browser.get('/metrics', bearer(METRICS_TOKEN));
  const manual = readFileSync(`${ROOT}docs/scaling.md`, 'utf8');
  t.deepEqual(manual.match(/(?<=^\| `)(gatehouse|process)_\w+/gm).sort(), text.match(/(?<=^# TYPE )\w+/gm).sort());
});
