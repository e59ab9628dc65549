import test from 'ava';
import { bearer } from './support/browser.ts';
import { MINUTE, startGatehouse } from './support/gatehouse.ts';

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
