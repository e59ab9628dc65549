import type { IncomingHttpHeaders } from 'node:http';
import { Problem } from '../errors/problem.ts';

export function isSafeMethod(method: string | undefined): boolean {
  return method === 'GET' || method === 'HEAD' || method === 'OPTIONS';
}

export function originIsHost(origin: string, host: string | undefined): boolean {
  const url = URL.parse(origin);
  if (!url?.host || host === undefined) return false;
  return URL.parse(`${url.protocol}//${host}`)?.host === url.host;
}

/** Fetch Metadata decides; without it, `Origin` against the request's own `Host`. A request with neither is no browser's. */
export function isCrossOrigin(headers: IncomingHttpHeaders): boolean {
  const site = headers['sec-fetch-site'];
  if (site !== undefined) return site !== 'same-origin' && site !== 'none';
  return headers.origin !== undefined && !originIsHost(headers.origin, headers.host);
}

export function crossOriginProblem(): Problem {
  return new Problem(403, 'cross_origin', 'This request came from another site, so nothing was changed.');
}

/** A GET or HEAD that accepts HTML: something that can follow a redirect to the login page. */
export function isBrowser(method: string | undefined, headers: IncomingHttpHeaders): boolean {
  return (method === 'GET' || method === 'HEAD') && /text\/html/i.test(headers.accept ?? '');
}
