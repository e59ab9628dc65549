import { LRUCache } from 'lru-cache';
import type { Services } from '../http/services.ts';
import type { AccessRefusal } from '../identity/access-sessions.ts';
import { sessionFromJwt, sessionKey } from '../identity/session-jwt.ts';
import { principalFromToken, tokenKey } from '../identity/token-check.ts';
import type { Principal } from '../identity/types.ts';
import { type Access, assertionKey, isRejection } from '../sign-in/cloudflare/access.ts';
import type { Apps } from './apps.ts';
import { type AppRequest, appCookie, personalToken, usableAssertion } from './credentials.ts';

export type Unidentified = { decision: 'sign_in' | 'bad_token' } | { decision: 'refused'; reason: AccessRefusal };

/** Says who is at an app: by a personal token, else the app's cookie, else an assertion. */
export interface Visitors {
  /** From the cache alone. Undefined means "ask `identify`", never "nobody". */
  recognise(request: AppRequest): Principal | undefined;
  identify(request: AppRequest): Promise<Principal | Unidentified>;
  cookieSession(request: AppRequest): Promise<Principal | undefined>;
}

/** An Access cookie yields to an assertion that names another person. */
function cookieHolds(session: Principal, assertedEmail: string | undefined): boolean {
  return assertedEmail === undefined || assertedEmail === session.user.email;
}

export function createVisitors(services: Services, access: Access | undefined, apps: Apps): Visitors {
  const { cache } = services;
  // An ended session never comes back, and a check cannot clear its cookie, which then arrives with every request.
  const deadCookies = new LRUCache<string, true>({
    max: 2000,
    maxSize: 1 << 20,
    sizeCalculation: (_dead, key) => key.length,
  });

  function recognise(request: AppRequest): Principal | undefined {
    const { app } = request;
    const token = personalToken(request);
    if (token !== undefined) return cache.peek(tokenKey(token, app.name));

    const cookie = appCookie(request);
    const session = cookie ? cache.peek(sessionKey(cookie, app.url)) : undefined;
    if (cookie && !session && !deadCookies.has(`${app.url} ${cookie}`)) return undefined;
    if (session && session.method !== 'cloudflare') return session;

    const assertion = access && usableAssertion(request, apps);
    if (assertion === undefined) return session;
    const asserted = cache.peek(assertionKey(assertion, app.audiences));
    return asserted && session && cookieHolds(session, asserted.user.email) ? session : asserted;
  }

  async function cookieSession(request: AppRequest): Promise<Principal | undefined> {
    const cookie = appCookie(request);
    if (cookie === undefined) return undefined;
    const key = `${request.app.url} ${cookie}`;
    const session = deadCookies.has(key) ? undefined : await sessionFromJwt(services, cookie, request.app.url);
    if (!session) deadCookies.set(key, true);
    return session;
  }

  async function identify(request: AppRequest): Promise<Principal | Unidentified> {
    const { app, req } = request;
    const token = personalToken(request);
    if (token !== undefined) return (await principalFromToken(services, token, app.name)) ?? { decision: 'bad_token' };

    const session = await cookieSession(request);
    if (session && session.method !== 'cloudflare') return session;

    const assertion = usableAssertion(request, apps);
    const result = assertion === undefined ? undefined : await access?.signIn(req, assertion, app.audiences);
    if (!result || isRejection(result)) return session ?? { decision: 'sign_in' };
    if (session && cookieHolds(session, result.ok ? result.principal.user.email : result.email)) return session;
    return result.ok ? result.principal : { decision: 'refused', reason: result.reason };
  }

  return { recognise, identify, cookieSession };
}
