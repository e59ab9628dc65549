import type { IncomingHttpHeaders } from 'node:http';
import type { Middleware } from 'koa';
import helmet from 'koa-helmet';
import { NO_STORE } from './cookies.ts';

// No form-action: Chromium applies it to the redirects after a form, which lead to apps and providers.
// No upgrade-insecure-requests: it would break plain HTTP on a LAN.
const POLICY = {
  'default-src': ["'none'"],
  'style-src': ["'self'"],
  'script-src': ["'self'"],
  'connect-src': ["'self'"],
  'img-src': ["'self'", 'data:'],
  'base-uri': ["'none'"],
  'object-src': ["'none'"],
  'frame-ancestors': ["'none'"],
};

/** An SVG may hold script. As an image it never runs, and opened by itself it has no origin and may run none. */
export const IMAGE_POLICY =
  "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox; frame-ancestors 'none'";

/** For the gate's few pages, which do not pass through Koa. */
export const PAGE_HEADERS = {
  'Content-Security-Policy': Object.entries(POLICY)
    .map(([name, sources]) => `${name} ${sources.join(' ')}`)
    .join('; '),
  'X-Content-Type-Options': 'nosniff',
  'Referrer-Policy': 'same-origin',
};

/** Cloudflare would otherwise hide each address on a page from readers without script. */
export function cacheControlFor(request: IncomingHttpHeaders, isPage: boolean): string {
  return isPage && request['cf-ray'] !== undefined ? `${NO_STORE}, no-transform` : NO_STORE;
}

export function securityHeaders(): Middleware {
  const setHeaders = helmet({
    contentSecurityPolicy: { useDefaults: false, directives: POLICY },
    // Under no-referrer, forms would send "Origin: null".
    referrerPolicy: { policy: 'same-origin' },
    // Other hosts under the same domain are not Gatehouse's to decide for.
    strictTransportSecurity: { includeSubDomains: false },
    xFrameOptions: { action: 'deny' },
    // Over plain HTTP, Chromium reports these two as errors.
    crossOriginOpenerPolicy: false,
    originAgentCluster: false,
    // For browsers and plug-ins that are gone.
    xDownloadOptions: false,
    xPermittedCrossDomainPolicies: false,
    xXssProtection: false,
    xDnsPrefetchControl: false,
  });
  return (ctx, next) => {
    ctx.set('Cache-Control', NO_STORE);
    if (ctx.headers['sec-fetch-site'] !== undefined) ctx.set('Cross-Origin-Opener-Policy', 'same-origin');
    return setHeaders(ctx, next);
  };
}
