import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { createServer } from 'node:https';
import test from 'ava';
import { openChromium } from '../support/chromium.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { freePort } from '../support/loopback.ts';

test('over HTTPS, a host under the same domain can neither sign a browser in nor sign it out', async (t) => {
  const port = await freePort();
  const [auth, sibling] = ['auth', 'blog'].map((name) => `https://${name}.acme.test:${port}`);
  const { server, addUser, browser } = await startGatehouse(t, { env: { SERVER_URL: auth } });
  for (const email of ['bob@example.com', 'eve@example.com']) await addUser(email);
  const eves = (await browser.api('POST', '/auth/token', { email: 'eve@example.com', password: PASSWORD })).json
    .access_token;
  const { sid } = JSON.parse(Buffer.from(eves.split('.')[1], 'base64url').toString());

  const options = '-x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=acme.test -keyout - -out -';
  const pem = execFileSync('openssl', ['req', ...options.split(' ')], { stdio: 'pipe' });
  const tls = createServer({ key: pem, cert: pem }, (req, res) => {
    if (req.headers.host.startsWith('blog.')) {
      const planted = [`access_token=${eves}`, `__Host-gatehouse_session=${sid}`].flatMap((pair) =>
        ['/', '/auth'].map((path) => `${pair}; Domain=acme.test; Path=${path}; Secure`),
      );
      return res.writeHead(200, { 'set-cookie': planted }).end('planted');
    }
    const { method, url: path, headers } = req;
    const relay = (reply) => reply.pipe(res.writeHead(reply.statusCode, reply.headers));
    req.pipe(request({ host: '127.0.0.1', port: server.port, method, path, headers, agent: false }, relay));
  });
  await once(tls.listen(port, '127.0.0.1'), 'listening');
  t.teardown(() => tls.close().closeAllConnections());

  const { page, context } = await openChromium(t, { ignoreHTTPSErrors: true });
  const whoAmI = async () => (await (await page.goto(`${auth}/auth/me`)).json()).email;
  await page.goto(sibling);
  t.true((await context.cookies(auth)).some(({ value }) => value === eves));
  t.is(await whoAmI(), undefined);

  await page.goto(`${auth}/login/password`);
  await page.getByLabel('Email address').fill('bob@example.com');
  await page.getByLabel('Password').fill(PASSWORD);
  await page.getByRole('button', { name: 'Sign in', exact: true }).click();
  await page.waitForURL(`${auth}/dashboard`);
  await page.goto(sibling);
  t.is(await whoAmI(), 'bob@example.com');
});
