import type { IncomingMessage } from 'node:http';
import type { Actor, Principal } from '../../core/principal.ts';
import { currentSession, GATEHOUSE_AUDIENCE, sessionAmong, sessionFromJwt } from '../../identity/sessions/jwt.ts';
import { principalFromToken, TOKEN_PREFIX } from '../../identity/tokens/check.ts';
import { isSecure, readCookie, readCookies, SESSION_COOKIE, SESSION_ID_COOKIE } from '../browser/cookies.ts';
import { isSafeMethod } from '../browser/cross-origin.ts';
import { bearerToken } from '../request/bearer.ts';
import type { Services, Visit } from '../services.ts';

/** Kept on the request, under a key of this instance's own. A WeakMap of such short-lived keys slows every collection. */
export function createVisits(): Services['visits'] {
  const key = Symbol('visit');
  const holder = (req: IncomingMessage) => req as IncomingMessage & { [key]?: Visit };
  return {
    get: (req) => holder(req)[key],
    set(req, visit) {
      holder(req)[key] = visit;
    },
  };
}

export function visitOf(services: Services, req: IncomingMessage): Visit {
  let visit = services.visits.get(req);
  if (!visit) {
    visit = {};
    services.visits.set(req, visit);
  }
  return visit;
}

/** No page can make a browser leave these out. Scripts send neither, and browsers too old for the first send the second. */
function isFromBrowser({ headers }: IncomingMessage): boolean {
  return headers['sec-fetch-site'] !== undefined || /(AppleWebKit|Gecko)\//.test(headers['user-agent'] ?? '');
}

export async function cookieSession(services: Services, req: IncomingMessage): Promise<Principal | undefined> {
  const { cookie } = req.headers;
  const id = readCookie(cookie, SESSION_ID_COOKIE);
  // Any host under the same domain can give a browser an `access_token`, but not its companion.
  if (id === undefined && isSecure(services, req) && isFromBrowser(req)) return undefined;
  return sessionAmong(services, readCookies(cookie, SESSION_COOKIE), GATEHOUSE_AUDIENCE, id);
}

function readCredentials(services: Services, req: IncomingMessage): Promise<Principal | undefined> {
  const bearer = bearerToken(req);
  if (bearer === undefined) return cookieSession(services, req);
  return bearer.startsWith(TOKEN_PREFIX)
    ? principalFromToken(services, bearer, null)
    : sessionFromJwt(services, bearer, GATEHOUSE_AUDIENCE);
}

/** Who made this request: whom the exchange decided on, or else the Bearer header alone, or else the cookie. */
export async function identify(services: Services, req: IncomingMessage): Promise<Principal | undefined> {
  const visit = visitOf(services, req);
  if (visit.failure) throw visit.failure;
  if (visit.principal === undefined) visit.principal = (await readCredentials(services, req)) ?? null;
  // The exchange decides before the body is read, and a sender can hold that back until after a revocation.
  else if (visit.principal && visit.principal.method !== 'token' && !isSafeMethod(req.method))
    visit.principal = (await currentSession(services, visit.principal.credentialId)) ?? null;
  return visit.principal ?? undefined;
}

export function actorOf(services: Services, req: IncomingMessage, { user, method, credentialId }: Principal): Actor {
  const { ip } = services.clientOf(req);
  const tokenId = method === 'token' ? credentialId : undefined;
  return { name: user.email, userId: user.id, ip, tokenId, admittedAs: { credentialId, role: user.role } };
}
