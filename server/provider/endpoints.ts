import { invalidInput, notFound, Problem, toProblem } from '../http/errors/problem.ts';
import { DISCOVERY_PATHS, isMachinePath, OPENID_PATHS } from '../http/paths.ts';
import { MAX_BODY_BYTES, readPlainBody } from '../http/request/body.ts';
import { MAX_NEXT_LENGTH } from '../http/request/next.ts';
import type { Context } from '../http/services.ts';
import { logout } from './logout.ts';
import { authorizeAnyClient, connectAnyClient } from './mcp/endpoints.ts';
import { register } from './mcp/register.ts';
import type { ProviderParts } from './parts.ts';

const BODY_TIMEOUT_MS = 30_000;

interface Endpoint {
  methods: string[];
  /** `params` is the form of a POST, and otherwise the query. */
  handle(parts: ProviderParts, ctx: Context, params: URLSearchParams): Promise<void>;
}

/** A POST from another site comes without our cookie. The GET that it is turned into has it. */
function forBrowsers(handle: Endpoint['handle']): Endpoint {
  return {
    methods: ['GET', 'POST'],
    async handle(parts, ctx, params) {
      // With it, an app that signs in through a pop-up would lose its hold on that window.
      ctx.remove('Cross-Origin-Opener-Policy');
      const target = `${ctx.path}?${params}`;
      if (target.length > MAX_NEXT_LENGTH / 2)
        throw invalidInput("The app's request is too long. Its admin can mend that.");
      if (ctx.method === 'GET') return handle(parts, ctx, params);
      ctx.status = 303;
      ctx.redirect(target);
    },
  };
}

const forMachines = (...methods: string[]): Endpoint => ({
  methods: [...methods, 'OPTIONS'],
  handle: connectAnyClient,
});

/** Nothing else of the library can be reached from outside. */
export const ENDPOINTS = new Map<string, Endpoint>([
  [OPENID_PATHS.authorization, forBrowsers(authorizeAnyClient)],
  [OPENID_PATHS.end_session, forBrowsers(logout)],
  ...[...DISCOVERY_PATHS, OPENID_PATHS.jwks].map((path) => [path, forMachines('GET', 'HEAD')] as const),
  [OPENID_PATHS.userinfo, forMachines('GET', 'POST')],
  [OPENID_PATHS.token, forMachines('POST')],
  [OPENID_PATHS.revocation, forMachines('POST')],
  [OPENID_PATHS.introspection, forMachines('POST')],
  [OPENID_PATHS.device_authorization, forMachines('POST')],
  [OPENID_PATHS.registration, { ...forMachines('POST'), handle: register }],
]);

async function paramsOf(ctx: Context): Promise<URLSearchParams> {
  if (ctx.method !== 'POST') return new URLSearchParams(ctx.querystring);
  await readPlainBody(ctx, MAX_BODY_BYTES, BODY_TIMEOUT_MS);
  return new URLSearchParams(ctx.is('urlencoded') ? ctx.request.rawBody : '');
}

async function route(parts: ProviderParts, ctx: Context): Promise<void> {
  const endpoint = ENDPOINTS.get(ctx.path);
  if (!endpoint) throw notFound();
  const Allow = endpoint.methods.join(', ');
  if (!endpoint.methods.includes(ctx.method))
    throw new Problem(405, 'method_not_allowed', `This address takes only ${Allow}.`, { Allow });
  await endpoint.handle(parts, ctx, await paramsOf(ctx));
}

/** Our own refusals reach a machine in OAuth's words. */
function oauthErrorOf({ status, code }: Problem): string {
  if (code === 'invalid_grant') return code;
  return { 429: 'slow_down', 500: 'server_error', 503: 'temporarily_unavailable' }[status] ?? 'invalid_request';
}

export async function answer(parts: ProviderParts, ctx: Context): Promise<void> {
  try {
    await route(parts, ctx);
  } catch (error) {
    if (!isMachinePath(ctx.path)) throw error;
    const problem = toProblem(parts.services, error);
    ctx.set(problem.headers);
    ctx.status = problem.status;
    ctx.body = { error: oauthErrorOf(problem), error_description: problem.message };
  }
}
