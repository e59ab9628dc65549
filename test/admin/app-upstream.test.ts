import { X509Certificate } from 'node:crypto';
import test from 'ava';
import { send, wordsOf } from '../support/browser.ts';
import { makeCertificate, startTlsUpstream } from '../support/certificates.ts';
import { freePort } from '../support/loopback.ts';
import { startTeam } from '../support/team.ts';

const PAGE = '/admin/apps/box';
const TRUST = { action: `${PAGE}/trust` };
const BOX = { name: 'box', url: 'http://box.apps.test', allow: 'everyone', public: ['/'] };

const selfSigned = (t, subject = 'box') => makeCertificate(t, subject, { names: 'DNS:box' });
const fingerprintOf = ({ cert }) => new X509Certificate(cert).fingerprint256;

async function startBox(t, certificate) {
  const [team, upstream] = [await startTeam(t), await startTlsUpstream(t, certificate)];
  await team.api('POST', '/api/apps', { ...BOX, upstream: upstream.url });
  return { ...team, upstream, visit: async () => (await send(BOX.url, { port: team.server.port })).status };
}

test("an app's page shows the certificate that it met, and its button trusts that one and no later one", async (t) => {
  const [shown, later] = [selfSigned(t, '<b>box'), selfSigned(t)];
  const { admin, upstream, visit, audit } = await startBox(t, shown);
  const page = await admin.get(PAGE);
  t.regex(wordsOf(page), /cannot be reached: its certificate is self-signed.* Not trusted/);
  t.true(page.text.includes(fingerprintOf(shown)));
  t.false(page.text.includes('<b>box'));
  t.is(await visit(), 502);

  upstream.present(later);
  t.is((await admin.submit(page, {}, TRUST)).location, PAGE);
  t.is(await visit(), 502);
  t.deepEqual(upstream.seen, []);
  const changed = wordsOf(await admin.get(PAGE));
  t.true(changed.includes(fingerprintOf(later)));
  t.regex(changed, /replaces the one that was trusted before/);

  upstream.present(shown);
  t.is(await visit(), 200);
  const trusted = await admin.get(PAGE);
  t.regex(wordsOf(trusted), /answers with HTTP 200\. Its certificate Trusted/);
  t.false(trusted.text.includes(TRUST.action));
  t.regex(JSON.stringify((await audit()).at(-1)), /upstream_certificate/);
});

test('the button to trust a certificate takes one certificate, from a session, for the app as it was shown', async (t) => {
  const certificate = selfSigned(t);
  const { admin, api, root, tokenFor, visit } = await startBox(t, certificate);
  const page = await admin.get(PAGE);
  for (const text of ['', 'skip', certificate.key, certificate.cert + selfSigned(t).cert])
    t.is((await admin.submit(page, { certificate: text }, TRUST)).status, 400);
  t.is((await admin.submit(page, { _csrf: '' }, TRUST)).status, 403);
  const { client } = await tokenFor(root);
  t.is((await client.submit(page, {}, TRUST)).status, 403);
  t.is(await visit(), 502);

  await api('PATCH', '/api/apps/box', { upstream: `https://127.0.0.1:${await freePort()}` });
  t.is((await admin.submit(page, {}, TRUST)).status, 409);
  t.is((await api('GET', '/api/apps/box')).json.upstream_certificate, undefined);
  t.regex(wordsOf(await admin.get(PAGE)), /cannot be reached: nothing listens there/);
});

test("the page of an app from the file offers its certificate's text in place of the button", async (t) => {
  const certificate = selfSigned(t);
  const upstream = await startTlsUpstream(t, certificate);
  const { admin } = await startTeam(t, { instance: { apps: [{ ...BOX, upstream: upstream.url }] } });
  const page = await admin.get(PAGE);
  t.true(page.text.includes(certificate.cert));
  t.false(page.text.includes(TRUST.action));
  const [, _csrf] = /name="_csrf" value="([^"]*)"/.exec(page.text);
  t.is((await admin.post(TRUST.action, { _csrf, certificate: certificate.cert })).status, 409);
});
