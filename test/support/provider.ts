import { decodeJwt, SignJWT } from 'jose';
import Provider, { interactionPolicy } from 'oidc-provider';
import { startGatehouse } from './gatehouse.ts';
import { listenOnLoopback } from './loopback.ts';
import { nextRsaKeys } from './rsa.ts';

const CLIENT_ID = 'gatehouse-client.apps';
const CLIENT_SECRET = 'a secret: with+awkward/characters_&-more';
const LIFETIMES = ['AccessToken', 'AuthorizationCode', 'Grant', 'IdToken', 'Interaction', 'Session'];

export const newSigningKey = () => nextRsaKeys().privateKey;
let sharedKey: ReturnType<typeof newSigningKey>;

const LOGIN_PAGE = `<!doctype html><html lang="en"><title>Provider</title><h1>Choose an account</h1>
<form method="post" action=""><label>Account <input name="account"></label><button>Continue</button></form>
<form method="post" action="?cancel"><button>Cancel</button></form>`;

/** The built-in store prints a warning for each provider. */
function memoryStore() {
  const rows = new Map();
  return {
    upsert: async (id, row) => void rows.set(id, row),
    find: async (id) => rows.get(id),
    findByUid: async (uid) => [...rows.values()].find((row) => row.uid === uid),
    consume: async (id) => void Object.assign(rows.get(id), { consumed: true }),
    destroy: async (id) => void rows.delete(id),
    revokeByGrantId: async () => {},
  };
}

/**
 * A real OpenID provider on loopback. `people` maps a subject to its claims, and its login page takes a subject.
 * Call `register` with the client's redirect URIs before the first request. `options` go to oidc-provider.
 */
export async function startProvider(t, options = {}) {
  sharedKey ??= newSigningKey();
  let handle: ReturnType<Provider['callback']>;
  const listener = await listenOnLoopback((req, res) => {
    provider.requests.push(new URL(req.url, listener.url).pathname);
    if (provider.outage) provider.outage(req, res);
    else handle(req, res);
  });
  t.teardown(listener.close);

  async function interact(oidc, ctx) {
    const { params } = await oidc.interactionDetails(ctx.req, ctx.res);
    if (ctx.method === 'GET') return Object.assign(ctx, { type: 'html', body: LOGIN_PAGE });
    const accountId = new URLSearchParams(Buffer.concat(await ctx.req.toArray()).toString()).get('account');
    let result: object = { error: 'access_denied' };
    if (accountId) {
      const grant = new oidc.Grant({ accountId, clientId: params.client_id });
      grant.addOIDCScope(params.scope);
      result = { login: { accountId }, consent: { grantId: await grant.save() } };
    }
    ctx.redirect(await oidc.interactionResult(ctx.req, ctx.res, result));
  }

  async function reissue(idToken) {
    const { claims = {}, key = sharedKey } = provider.idToken;
    return new SignJWT({ ...decodeJwt(idToken), ...claims }).setProtectedHeader({ alg: 'RS256', kid: 'one' }).sign(key);
  }

  const provider = {
    issuer: listener.url,
    close: listener.close,
    people: {},
    /** The path of every request so far. */
    requests: [],
    /** Set to a request handler, which then answers in the provider's place. */
    outage: undefined,
    /** Set to `{ claims, key }` to have ID tokens changed and signed again. */
    idToken: undefined,
    /** Merged into the userinfo. */
    userinfo: {},
    /** Set to `basic` or `post` to refuse the other, which oidc-provider itself takes as the same. */
    clientAuth: undefined,
    /** Merged into the discovery document. */
    metadata: {},

    /** The settings that make it Gatehouse's `GOOGLE` or `OIDC` provider. */
    envAs: (prefix) => ({
      [`${prefix}_ISSUER`]: listener.url,
      [`${prefix}_CLIENT_ID`]: CLIENT_ID,
      [`${prefix}_CLIENT_SECRET`]: CLIENT_SECRET,
    }),

    register(redirectUris) {
      const policy = interactionPolicy.base();
      // Google knows this prompt. The login page is all that it leads to here.
      policy.add(new interactionPolicy.Prompt({ name: 'select_account', requestable: true }));
      policy.get('select_account').checks.clear();
      const oidc = new Provider(listener.url, {
        adapter: memoryStore,
        clients: [{ client_id: CLIENT_ID, client_secret: CLIENT_SECRET, redirect_uris: redirectUris }],
        jwks: { keys: [{ ...sharedKey.export({ format: 'jwk' }), kid: 'one' }] },
        claims: { email: ['email', 'email_verified', 'xms_edov', 'hd'], profile: ['name', 'preferred_username'] },
        // Like Google, it puts the claims in the ID token.
        conformIdTokenClaims: false,
        pkce: { required: () => true },
        cookies: { keys: ['for tests only'] },
        ttl: Object.fromEntries(LIFETIMES.map((name) => [name, 3600])),
        features: { devInteractions: { enabled: false } },
        interactions: { policy },
        findAccount: (_ctx, sub) => ({ accountId: sub, claims: () => ({ ...provider.people[sub], sub }) }),
        ...options,
      });
      oidc.use(async (ctx, next) => {
        if (ctx.path.startsWith('/interaction/')) return interact(oidc, ctx);
        const used = ctx.get('authorization') ? 'basic' : 'post';
        if (ctx.path === '/token' && provider.clientAuth && used !== provider.clientAuth) {
          if (used === 'basic') ctx.set('www-authenticate', 'Basic realm="provider"');
          return Object.assign(ctx, { status: 401, body: { error: 'invalid_client' } });
        }
        await next();
        if (ctx.path === '/me') Object.assign(ctx.body, provider.userinfo);
        if (ctx.path.endsWith('/openid-configuration')) Object.assign(ctx.body, provider.metadata);
        if (provider.idToken && ctx.body?.id_token) ctx.body.id_token = await reissue(ctx.body.id_token);
      });
      handle = oidc.callback();
    },
  };
  return provider;
}

/**
 * A Gatehouse with one provider behind each of `methods`, and functions that walk through the first of them.
 * Unless `instance` says otherwise, example.com and gmail.com are allowed. The rest goes to `startGatehouse`.
 */
export async function startWithProvider(t, { methods = ['oidc'], options = {}, env = {}, ...rest } = {}) {
  const provider = await startProvider(t, options);
  const providerEnv = Object.assign({}, ...methods.map((method) => provider.envAs(method.toUpperCase())));
  const gatehouse = await startGatehouse(t, {
    instance: { allowed_domains: ['example.com', 'gmail.com'] },
    ...rest,
    env: { OIDC_NAME: 'Acme ID', ...providerEnv, ...env },
  });
  provider.register(methods.map((method) => `${gatehouse.url}/auth/${method}/callback`));

  /** Answers the provider's login page, or with no subject cancels. Returns the callback's URL, not yet opened. */
  async function answer(browser, loginPage, subject) {
    let reply = await browser.post(loginPage.url, subject ? { account: subject } : {});
    while (reply.location?.startsWith(provider.issuer)) reply = await browser.get(reply.location);
    if (!reply.location) throw new Error(`The provider answered ${reply.status}: ${reply.text}`);
    return reply.location;
  }

  /** Goes to the provider as the person with these claims, and returns the callback's URL. */
  async function callbackFor(
    { sub = 'subject-1', ...claims },
    { browser = gatehouse.browser, method = methods[0], query = '' } = {},
  ) {
    provider.people[sub] = claims;
    browser.jarFor(provider.issuer).clear();
    return answer(browser, await browser.open(`/auth/${method}/login${query}`), sub);
  }

  /** The whole trip in a new browser. Returns the page it ends on, and the address that is then signed in, if any. */
  async function arrive(claims, { browser = gatehouse.newBrowser(), ...trip } = {}) {
    const page = await browser.open(await callbackFor(claims, { browser, ...trip }));
    return { browser, page, who: await browser.whoAmI() };
  }

  return { ...gatehouse, provider, answer, callbackFor, arrive };
}
