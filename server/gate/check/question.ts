import type { Principal } from '../../core/principal.ts';
import type { Services } from '../../http/services.ts';
import { type AccessDecision, decideAccess } from '../../identity/apps/access.ts';
import type { AppRequest } from './credentials.ts';

const OVERRIDE_HEADER = /^x.(http.method(.override)?|method.override)$/;

/** Frameworks let a header or the query stand in for the method. */
export function methodsOf({ method, methodIsUnknown, uri, req: { headers } }: AppRequest): string[] | undefined {
  if (methodIsUnknown) return undefined;
  const named = [method];
  for (const name in headers) if (OVERRIDE_HEADER.test(name)) named.push(...String(headers[name]).split(','));
  const query = uri.indexOf('?');
  // Parsing is slow, and no other spelling decodes to that name.
  if (query !== -1 && (uri.includes('_method', query) || uri.includes('%', query)))
    named.push(...new URLSearchParams(uri.slice(query)).getAll('_method'));
  return named.map((name) => name.trim().toUpperCase());
}

/** Whether a stranger on any network would be let through. */
export function isOpenToAll({ clock }: Services, request: AppRequest): boolean {
  const { app, uri } = request;
  const methods = app.readsMethod ? methodsOf(request) : undefined;
  return decideAccess(app, undefined, { now: clock(), uri, methods, ip: 'in no network', secondFactor: false }).allowed;
}

/** Puts a request to `decideAccess`, working out only what this app asks about. */
export function accessFor(services: Services, request: AppRequest, principal: Principal | undefined): AccessDecision {
  const { app, uri, req } = request;
  return decideAccess(app, principal, {
    now: services.clock(),
    uri,
    methods: app.readsMethod ? methodsOf(request) : undefined,
    ip: app.readsIp ? services.clientOf(req).ip : undefined,
    secondFactor: principal?.hasShownSecondFactor ?? false,
  });
}
