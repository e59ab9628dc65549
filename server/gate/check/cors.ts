import { hasBody } from '../../http/request/body.ts';
import type { Services } from '../../http/services.ts';
import { rulesFor } from '../../identity/apps/access.ts';
import { type AppRequest, comesFromListedOrigin } from './credentials.ts';
import { methodsOf } from './question.ts';

/** Anyone can write these headers, so nothing passes that an app could take for more than a preflight. */
export function isListedPreflight(services: Services, request: AppRequest): boolean {
  const { app, method, uri, req } = request;
  if (method !== 'OPTIONS' || !comesFromListedOrigin(request)) return false;
  if (!req.headers['access-control-request-method'] || req.headers.upgrade !== undefined || hasBody(req)) return false;
  const methods = methodsOf(request);
  if (!methods?.every((name) => name === 'OPTIONS')) return false;
  const rules = rulesFor(app, { now: services.clock(), uri, methods, secondFactor: false });
  return [app.demands, ...rules].every(({ hasNetwork }) => hasNetwork?.(services.clientOf(req).ip) ?? true);
}

/** Lets a listed origin's script read the gate's own refusal. What the app's replies allow is the app's to say. */
export function corsHeaders(request: AppRequest): Record<string, string> {
  if (!comesFromListedOrigin(request)) return {};
  return {
    'Access-Control-Allow-Origin': String(request.req.headers.origin),
    'Access-Control-Allow-Credentials': 'true',
    Vary: 'Origin',
  };
}
