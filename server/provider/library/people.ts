import { type Configuration, interactionPolicy, type KoaContextWithOIDC, type Provider } from 'oidc-provider';
import { randomId } from '../../core/secrets.ts';
import { SECOND } from '../../core/time.ts';
import type { Services } from '../../http/services.ts';
import { amrOf, CLAIMS, claimsOf, SCOPES } from '../../identity/openid/claims.ts';
import { sidOf } from '../../identity/openid/sign-ins.ts';
import { callOf } from './call.ts';
import { signInOf } from './storage.ts';

/** The library checks a token of its own in the device form. Our CSRF check has passed before it is asked. */
export const FORM_TOKEN = 'checked';

/**
 * Gatehouse's session is the only truth about who is there, so the library's is made afresh from it for each request.
 * This is no documented hook. The tests for an empty cookie jar and a change of person hold it in place.
 */
export function fitSessions(provider: Provider): void {
  async function get(ctx: KoaContextWithOIDC): Promise<InstanceType<Provider['Session']>> {
    const { principal } = callOf(ctx);
    const session = Object.assign(new provider.Session(), {
      state: { secret: FORM_TOKEN },
      // After an error in the device form, the library saves it again, and wants to know for how long.
      exp: Number.MAX_SAFE_INTEGER,
    });
    if (principal && principal.method !== 'token') {
      const amr = amrOf(principal.method, principal.hasShownSecondFactor);
      session.loginAccount({
        accountId: principal.user.id,
        loginTs: Math.floor(principal.authenticatedAt / SECOND),
        amr,
      });
    }
    ctx.oidc.entity('Session', session);
    return session;
  }
  Object.assign(provider.Session, { get });
}

/** The same claims in the ID token and at userinfo, read afresh each time. */
export function claims(services: Services): Configuration {
  return {
    scopes: SCOPES,
    claims: CLAIMS,
    conformIdTokenClaims: false,
    async findAccount(ctx, accountId, token) {
      // With no token this is the browser's own request, for which no claim is given out.
      if (!token) return { accountId, claims: () => ({ sub: accountId }) };
      const signIn = await signInOf(services, callOf(ctx), token.grantId ?? '');
      if (!signIn) return undefined;
      const { sid, method, second_factor_at, authenticated_at } = signIn.row;
      const how = {
        sid,
        amr: amrOf(method, second_factor_at !== null),
        auth_time: Math.floor(authenticated_at / SECOND),
      };
      return { accountId, claims: () => ({ ...claimsOf(signIn.person.user), ...how }) };
    },
  };
}

async function admitAndSave(ctx: KoaContextWithOIDC): Promise<boolean> {
  const call = callOf(ctx);
  const { oidc } = ctx;
  call.app = await call.admit?.(oidc);
  if (!call.app || !call.principal || !oidc.client) throw new Error('Nobody was admitted.');
  oidc.session?.sidFor(oidc.client.clientId, sidOf(call.principal.credentialId, call.app.name));
  await oidc.entities.Grant?.save();
  return interactionPolicy.Check.NO_NEED_TO_PROMPT;
}

/** The library shows no page and keeps no interaction: the call's `admit` decides, and an admin has consented for all. */
export function admission(): Configuration {
  const { Prompt, Check } = interactionPolicy;
  const understood = ['login', 'consent', 'select_account'].map((name) => new Prompt({ name, requestable: true }));
  for (const prompt of understood) prompt.checks.clear();
  const decide = new Prompt({ name: 'admission' }, new Check('admission', 'not admitted', admitAndSave));
  return {
    interactions: { policy: [...understood, decide] },
    // A new one each time: with one for all, revoking a phone's token would end the laptop's too.
    loadExistingGrant({ oidc }) {
      const grant = new oidc.provider.Grant({ accountId: oidc.account?.accountId, clientId: oidc.client?.clientId });
      grant.jti = randomId();
      grant.addOIDCScope([...oidc.requestParamOIDCScopes].join(' '));
      for (const [resource, { scope }] of Object.entries(oidc.resourceServers ?? {}))
        grant.addResourceScope(resource, scope);
      return grant;
    },
    extraParams: {
      // The library drops offline_access unless prompt=consent is sent, which few apps do.
      scope(ctx, scope = '') {
        const isDropped =
          callOf(ctx).params.get('scope')?.split(' ').includes('offline_access') && !scope.includes('offline_access');
        if (isDropped && ctx.oidc.params) ctx.oidc.params.scope = `${scope} offline_access`.trim();
      },
    },
  };
}
