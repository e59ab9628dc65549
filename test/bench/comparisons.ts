import { send } from '../support/browser.ts';
import { APP_HOST, CLIENT, emailOf } from './installation.ts';
import { journeys, load, request } from './load.ts';
import { KIBIBYTE } from './peers.ts';

const ADMIN = emailOf(0);
const LIST_PAGES = [
  '/admin/users',
  '/admin/users?q=person',
  '/admin/users?q=person99%40',
  '/admin/audit',
  '/admin/audit?action=sign_in',
  '/admin/access',
  '/admin/access?q=person99%40',
];

const QUESTION = {
  'X-Forwarded-Proto': 'http',
  'X-Forwarded-Host': APP_HOST,
  'X-Forwarded-Uri': '/reports?year=2026',
  'X-Forwarded-Method': 'GET',
};

function check(credential) {
  return request('/auth/verify/forward', { ...QUESTION, ...credential });
}

/** The headers with which this installation answers a check, less those that Node adds. */
export async function checkReplyOf({ server, appCookies }) {
  const headers = { ...QUESTION, Cookie: appCookies[0] };
  const reply = await send(`http://localhost:${server.port}/auth/verify/forward`, { headers });
  return Object.entries(reply.headers)
    .filter(([name]) => !['date', 'connection', 'keep-alive'].includes(name))
    .flat();
}

/** Each from another address and for another account, so that no limit spares the server a hash. */
function passwordAttempts(server) {
  let batch = 0;
  return (seconds) => {
    batch++;
    const attempts = Array.from({ length: 5000 }, (_none, number) => {
      const address = `10.${batch & 255}.${number >> 8}.${number & 255}`;
      const body = JSON.stringify({ email: `guess${batch}.${number}@example.com`, password: 'not the right password' });
      return request('/auth/token', { 'Content-Type': 'application/json', 'X-Forwarded-For': address }, body);
    });
    return load(server, attempts, [401, 'body', 'invalid_credentials'], 50)(seconds);
  };
}

/** People whom neither server has seen. Each side gets the same ones, since signing their assertions takes a while. */
function firstArrivals(edge) {
  const signed = [];
  return (server) => {
    let sent = 0;
    return journeys(server, async (seconds) => {
      const end = sent + 400 * seconds;
      while (signed.length < end) {
        const email = `arrival${signed.length}@example.com`;
        signed.push({ email, assertion: await edge.assertionFor(email) });
      }
      const arrivals = signed.slice(sent, end);
      sent = end;
      return { arrivals, atOnce: 16 };
    });
  };
}

/** A comparison divides `figure` of `ours` by that of `theirs`. `reach` is the least that it should come to. */
export function comparisons({ edge, small, crowded, large, provider, empty, peers, assertion }) {
  const named = [200, 'Remote-User', ADMIN];
  const bare = (peer, question) => load(peer, question, [200, 'body', 'OK']);
  const checks = {
    assertion: check({ 'Cf-Access-Jwt-Assertion': assertion }),
    'app cookie': check({ Cookie: crowded.appCookies[0] }),
    token: check({ 'X-Gatehouse-Token': crowded.token }),
  };
  const gate = Object.fromEntries(
    Object.entries(checks).map(([by, question]) => [by, load(crowded.server, question, named)]),
  );
  const spread = ({ server, appCookies }) =>
    load(
      server,
      appCookies.map((Cookie) => check({ Cookie })),
      [200, 'Remote-User', '@example.com'],
    );
  const proxied = request('/reports', { Host: APP_HOST, Cookie: small.appCookies[0] });
  const page = ({ server, cookie }, path) =>
    load(server, request(path, { Cookie: cookie }), [200, 'body', '</table>'], 1);
  const attempts = passwordAttempts(crowded.server);
  const closing = check({ 'Cf-Access-Jwt-Assertion': assertion, Connection: 'close' });
  const besideKoa = (work, reach, question, text) => ({
    work,
    beside: 'bare Koa',
    reach,
    ours: load(small.server, question, [200, 'body', text]),
    theirs: bare(peers.koa, question),
  });
  const signIns = (server, cookie) => journeys(server, () => ({ client: CLIENT, cookie, email: ADMIN }));
  const arrivalsAt = firstArrivals(edge);

  const byAssertion = (beside, theirs, reach = undefined) => ({
    work: 'gate check by assertion',
    beside,
    reach,
    ours: gate.assertion,
    theirs,
  });
  return [
    ...Object.entries(checks).map(([by, question]) => ({
      work: `gate check by ${by}`,
      beside: 'bare Koa',
      reach: 1,
      ours: gate[by],
      theirs: bare(peers.koa, question),
    })),
    byAssertion('@hono/cloudflare-access', load(peers.hono, checks.assertion, named), 3),
    byAssertion('HAProxy jwt_verify', load(peers.haproxy, checks.assertion, named)),
    byAssertion('bare node:http', bare(peers.node, checks.assertion), 0.9),
    byAssertion('node:http with the same reply', load(peers.sameReply, checks.assertion, named)),
    {
      work: 'gate check on a new connection',
      beside: 'bare node:http',
      reach: 0.85,
      ours: load(crowded.server, closing, named),
      theirs: bare(peers.node, closing),
    },
    besideKoa(
      'GET /auth/me by assertion, no cookie',
      0.35,
      request('/auth/me', { 'Cf-Access-Jwt-Assertion': assertion }),
      ADMIN,
    ),
    besideKoa('GET /dashboard', 0.07, request('/dashboard', { Cookie: small.memberCookie }), 'Your apps'),
    {
      work: 'OpenID sign-in, one at a time',
      beside: 'oidc-provider alone',
      reach: 0.55,
      ours: signIns(provider.server, provider.cookie),
      theirs: signIns(peers.provider, peers.provider.cookie),
    },
    ...(peers.baseline
      ? [
          {
            work: 'first arrivals, 16 at once',
            beside: 'the baseline',
            reach: 3,
            ours: arrivalsAt(empty),
            theirs: arrivalsAt(peers.baseline),
          },
        ]
      : []),
    {
      work: 'GET /auth/me with a cookie',
      beside: 'better-auth get-session',
      reach: 10,
      ours: load(small.server, request('/auth/me', { Cookie: small.cookie }), [200, 'body', ADMIN]),
      theirs: load(peers.betterAuth, request('/api/auth/get-session', { Cookie: peers.betterAuth.cookie }), [
        200,
        'body',
        ADMIN,
      ]),
    },
    {
      work: '1 KiB through the proxy, signed in',
      beside: 'Caddy, no sign-in',
      reach: 0.85,
      ours: load(small.server, proxied, [200, 'body', KIBIBYTE]),
      theirs: load(peers.caddy, proxied, [200, 'body', KIBIBYTE]),
    },
    {
      work: 'gate check over 2,000 cookies, large database',
      beside: 'small database',
      reach: 0.9,
      warmUp: 3,
      ours: spread(large),
      theirs: spread(crowded),
    },
    ...LIST_PAGES.map((path) => ({
      work: `${path}, large database`,
      beside: 'small database',
      reach: 0.5,
      ours: page(large, path),
      theirs: page(crowded, path),
    })),
    {
      work: 'gate check p99 (ms), 50 password attempts at once',
      beside: 'quiet',
      figure: 'p99',
      ours: async (seconds) => {
        const [checked] = await Promise.all([gate.assertion(seconds), attempts(seconds + 1)]);
        return checked;
      },
      theirs: gate.assertion,
    },
  ];
}
