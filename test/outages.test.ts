import { once } from 'node:events';
import { createServer } from 'node:net';
import test from 'ava';
import { wordsOf } from './support/browser.ts';
import { eventually } from './support/loopback.ts';
import { linkIn, startMailbox } from './support/mailbox.ts';
import { startWithProvider } from './support/provider.ts';

const FAULTS = {
  'is down': (socket) => socket.resetAndDestroy(),
  hangs: () => undefined,
  'answers nonsense': (socket) => socket.end('\0\xff nonsense\r\n\r\n'),
};

/** Stands where a service should be. `waiting` holds the callers that have neither been answered nor given up. */
async function startBroken(t, fault) {
  const broken = { calls: 0, waiting: new Set(), port: 0 };
  const server = createServer((socket) => {
    broken.calls++;
    broken.waiting.add(socket);
    socket.on('error', () => undefined).on('close', () => broken.waiting.delete(socket));
    fault(socket.resume());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  broken.port = server.address().port;
  broken.hangUp = () => {
    for (const socket of broken.waiting) socket.destroy();
  };
  t.teardown(() => server.close() && broken.hangUp());
  return broken;
}

const askForLink = async (browser, email) => browser.submit(await browser.get('/login/email'), { email });

/** Each signs in the address that it is given, and returns who the browser then is. */
const WAYS_IN = {
  password: async ({ signIn }, email) => (await signIn(email)).whoAmI(),
  access: async ({ newBrowser, edge }, email) => newBrowser(await edge.headersFor(email)).whoAmI(),
  provider: async ({ arrive }, email) => (await arrive({ email, email_verified: true })).who,
  async link({ newBrowser, mailbox }, email) {
    const browser = newBrowser();
    await askForLink(browser, email);
    await browser.submit(await browser.get(linkIn(await mailbox.next())));
    return browser.whoAmI();
  },
};

const SERVICES = [
  {
    title: "Cloudflare's key endpoint",
    way: 'access',
    env: (port) => ({ CF_ACCESS_CERTS_URL: `http://127.0.0.1:${port}/certs` }),
    attempt: async ({ newBrowser, edge }, email) => newBrowser().open('/dashboard', await edge.headersFor(email)),
    endsOn: /Sign in with Email & Password/,
  },
  {
    title: 'the OpenID provider',
    way: 'provider',
    env: (port) => ({ OIDC_ISSUER: `http://127.0.0.1:${port}` }),
    attempt: ({ newBrowser }) => newBrowser().open('/auth/oidc/login'),
    endsOn: /cannot reach Acme ID/,
  },
  {
    title: 'the mail server',
    way: 'link',
    env: (port) => ({ SMTP_PORT: String(port) }),
    attempt: ({ newBrowser }, email) => askForLink(newBrowser(), email),
    endsOn: /Check your/,
  },
];

for (const { title, way, env, attempt, endsOn } of SERVICES) {
  for (const [how, fault] of Object.entries(FAULTS)) {
    // One at a time, since the others must be done before Gatehouse gives up on a mail server that hangs.
    test.serial(`while ${title} ${how}, the other ways in do not wait for it`, async (t) => {
      const [broken, mailbox] = [await startBroken(t, fault), await startMailbox(t)];
      const settings = { cloudflare: true, env: { ...mailbox.env, ...env(broken.port) } };
      const world = { ...(await startWithProvider(t, settings)), mailbox };
      // A hanging call ends only when the test ends it, however slow this machine is.
      const { request } = world.services.outbound;
      world.services.outbound.request = (url, call) => request(url, { ...call, signal: new AbortController().signal });
      const stranded = Array.from({ length: 6 }, (_, n) => `stranded${n}@example.com`);
      for (const email of ['bob@example.com', ...stranded]) await world.addUser(email);
      const others = Object.keys(WAYS_IN).filter((name) => name !== way);
      const signInEveryOtherWay = async () =>
        t.deepEqual(
          await Promise.all(others.map((name) => WAYS_IN[name](world, 'bob@example.com'))),
          others.map(() => 'bob@example.com'),
        );

      const attempts = Promise.all(stranded.map((email) => attempt(world, email)));
      await eventually(() => broken.calls > 0);
      const [firstCaller] = broken.waiting;
      await signInEveryOtherWay();
      if (how === 'hangs') t.true(broken.waiting.has(firstCaller), 'the first call to it is still waiting');

      broken.hangUp();
      for (const page of await attempts) t.regex(wordsOf(page), endsOn);
      t.deepEqual(await world.db('users').whereNotNull('last_sign_in_at').pluck('email'), ['bob@example.com']);
    });
  }
}
