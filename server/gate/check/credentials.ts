import type { IncomingMessage } from 'node:http';
import { HOST_ONLY, readCookies } from '../../http/browser/cookies.ts';
import { originIsHost } from '../../http/browser/cross-origin.ts';
import { bearerToken } from '../../http/request/bearer.ts';
import type { App } from '../../identity/apps/app.ts';
import type { Apps } from '../../identity/apps/registry.ts';
import { TOKEN_PREFIX } from '../../identity/tokens/check.ts';
import { ASSERTION_HEADER } from '../../sign-in/cloudflare/access.ts';

/** What a visitor asked an app for. In a check, `req` is the proxy's question and carries the visitor's headers. */
export interface AppRequest {
  app: App;
  method: string;
  /** Set when a proxy did not say, and `method` is a guess. */
  methodIsUnknown?: boolean;
  /** The path and query, undecoded. */
  uri: string;
  req: IncomingMessage;
}

export function personalToken({ req }: AppRequest): string | undefined {
  const own = req.headers['x-gatehouse-token'];
  if (typeof own === 'string' && own !== '') return own;
  const bearer = bearerToken(req);
  return bearer?.startsWith(TOKEN_PREFIX) ? bearer : undefined;
}

export function appCookieName({ secure }: App): string {
  return secure ? `${HOST_ONLY}gatehouse_app` : 'gatehouse_app';
}

export function nonceCookieName({ secure }: App): string {
  return secure ? `${HOST_ONLY}gatehouse_nonce` : 'gatehouse_nonce';
}

export function appCookies({ app, req }: AppRequest): string[] {
  return readCookies(req.headers.cookie, appCookieName(app));
}

/** Whether a browser would have sent a `SameSite=Lax` cookie. The edge adds the assertion to any request at all. */
function laxCookieWouldTravel({ app, method, req: { headers } }: AppRequest, apps: Apps): boolean {
  const { origin, 'sec-fetch-site': site } = headers;
  // nginx drops Upgrade from its check, and HTTP/2 has no key.
  const webSocket = headers.upgrade ?? headers['sec-websocket-key'] ?? headers['sec-websocket-version'];
  if (webSocket !== undefined && (method === 'GET' || method === 'CONNECT') && origin !== undefined)
    return apps.origins.has(origin);
  if (site === undefined) return origin === undefined || origin === app.url || originIsHost(origin, app.hostname);
  if (site !== 'cross-site') return true;
  const navigates = origin === undefined && (headers['sec-fetch-dest'] ?? 'document') === 'document';
  return navigates && (method === 'GET' || method === 'HEAD');
}

export function usableAssertion(request: AppRequest, apps: Apps): string | undefined {
  const assertion = request.req.headers[ASSERTION_HEADER];
  return typeof assertion === 'string' && laxCookieWouldTravel(request, apps) ? assertion : undefined;
}
