import type { Middleware } from 'koa';
import { hmac, randomSecret, sameSecret } from '../../core/secrets.ts';
import { invalidInput, Problem } from '../errors/problem.ts';
import { isApiPath, isCookielessPath } from '../paths.ts';
import { bearerToken } from '../request/bearer.ts';
import type { Context } from '../services.ts';
import { crossOriginProblem, isCrossOrigin, isSafeMethod } from './cross-origin.ts';
import { browserSecret, browserState } from './state.ts';

/** Salted afresh for each form, so that compression cannot leak it. */
export function csrfToken(ctx: Pick<Context, 'req'>): string {
  const salt = randomSecret(9);
  return `${salt}.${hmac(browserSecret(ctx), salt)}`;
}

function isValidToken(token: unknown, secret: string | undefined): boolean {
  if (typeof token !== 'string' || secret === undefined) return false;
  const salt = token.slice(0, token.indexOf('.'));
  return sameSecret(token, `${salt}.${hmac(secret, salt)}`);
}

export function staleFormProblem(): Problem {
  const detail =
    'This form is out of date, or your browser refused its cookie. Go back, reload the page and try again.';
  return new Problem(403, 'csrf_token', detail);
}

/** For an API `POST` that reads no body, and that a form with no CSRF token could therefore send. */
export function refuseForm(ctx: Context): void {
  if (bearerToken(ctx.req) === undefined && ctx.is('json') === false && ctx.request.type !== '')
    throw invalidInput('Send no body, or a JSON one. The API takes no form.');
}

/** The cookie and the assertion both travel by themselves, so either can be forged across sites. */
export function csrf(): Middleware {
  return (ctx, next) => {
    if (isSafeMethod(ctx.method) || bearerToken(ctx.req) !== undefined || isCookielessPath(ctx.path)) return next();
    if (isCrossOrigin(ctx.headers)) throw crossOriginProblem();
    // The API reads only JSON, which no form can send.
    if (isApiPath(ctx.path)) return next();
    const token = ctx.get('x-csrf-token') || (ctx.request.body as Record<string, unknown> | undefined)?._csrf;
    if (!isValidToken(token, browserState(ctx).secret)) throw staleFormProblem();
    return next();
  };
}
