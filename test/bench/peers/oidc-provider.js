// The library alone, on its memory store. It gives what Gatehouse does: an RS256 ID token and a refresh token.
import { generateKeyPairSync } from 'node:crypto';
import Provider from 'oidc-provider';

const { PORT, CLIENT, EMAIL } = process.env;
const client = JSON.parse(CLIENT);
const key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });

const provider = new Provider(`http://localhost:${PORT}`, {
  clients: [
    {
      client_id: client.id,
      client_secret: client.secret,
      redirect_uris: [client.callback],
      grant_types: ['authorization_code', 'refresh_token'],
    },
  ],
  jwks: { keys: [key] },
  cookies: { keys: [client.secret] },
  claims: { openid: ['sub'], email: ['email', 'email_verified'], profile: ['name'] },
  conformIdTokenClaims: false,
  issueRefreshToken: () => true,
  features: { devInteractions: { enabled: false } },
  routes: { authorization: '/oauth/authorize', token: '/connect/token', userinfo: '/connect/userinfo' },
  findAccount: (_ctx, sub) => ({
    accountId: sub,
    claims: () => ({ sub, email: EMAIL, email_verified: true, name: 'Someone' }),
  }),
  // One for each sign-in, as in Gatehouse. The memory store would list all of a shared grant's tokens at every write.
  async loadExistingGrant({ oidc }) {
    const grant = new provider.Grant({ clientId: client.id, accountId: oidc.session.accountId });
    grant.addOIDCScope('openid email profile');
    await grant.save();
    return grant;
  },
});
provider.use(async (ctx, next) => {
  if (!ctx.path.startsWith('/interaction/')) return next();
  ctx.redirect(await provider.interactionResult(ctx.req, ctx.res, { login: { accountId: 'someone' } }));
});
provider.listen(PORT, '127.0.0.1');
