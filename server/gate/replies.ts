import type { ServerResponse } from 'node:http';
import { NO_STORE } from '../http/cookies.ts';
import { isBrowser } from '../http/cross-origin.ts';
import { MAX_NEXT_LENGTH } from '../http/next.ts';
import { ACCESS_LOGOUT_PATH } from '../http/paths.ts';
import { PROBLEM_TYPE, Problem } from '../http/problem.ts';
import { PAGE_HEADERS } from '../http/security-headers.ts';
import type { Services } from '../http/services.ts';
import { type PageLink, renderErrorPage } from '../http/templates.ts';
import { ACCESS_REFUSALS } from '../sign-in/cloudflare/access.ts';
import { type App, GATE_PATH } from './apps.ts';
import type { AppRequest } from './credentials.ts';
import type { Denial } from './judge.ts';

export const HTML = 'text/html; charset=utf-8';

export function send(
  res: ServerResponse,
  status: number,
  headers: Record<string, string | string[]>,
  body: string | Buffer = '',
): void {
  if (res.headersSent) return void res.destroy();
  res
    .writeHead(status, {
      'Cache-Control': NO_STORE,
      ...PAGE_HEADERS,
      ...headers,
      'Content-Length': Buffer.byteLength(body),
    })
    .end(body);
}

export function redirect(res: ServerResponse, location: string, cookies: string[] = []): void {
  send(res, 302, { Location: location, 'Set-Cookie': cookies });
}

/** A page for whatever accepts one, and JSON for the rest. */
export function sendProblem(services: Services, res: ServerResponse, problem: Problem, links: PageLink[] = []): void {
  const page = isBrowser('GET', res.req.headers);
  const body = page ? renderErrorPage(services.templates, problem, links) : JSON.stringify(problem);
  send(res, problem.status, { ...problem.headers, 'Content-Type': page ? HTML : PROBLEM_TYPE }, body);
}

export function gateUrl(app: App, step: string, next?: string): string {
  return `${app.url}${GATE_PATH}${step}${next === undefined ? '' : `?next=${encodeURIComponent(next)}`}`;
}

/** nginx passes on no redirect, so its browsers get a 401 whose `Location` the recipe turns into one. */
export function sendDenial(
  services: Services,
  res: ServerResponse,
  request: AppRequest,
  denial: Denial,
  redirectStatus: 302 | 401 = 302,
): void {
  const { app, method, uri, req } = request;
  const refuse = (status: number, code: string, detail: string, links?: PageLink[]): void =>
    sendProblem(services, res, new Problem(status, code, detail), links);

  switch (denial.decision) {
    case 'sign_in':
      if (isBrowser(method, req.headers))
        return send(res, redirectStatus, { Location: gateUrl(app, 'start', returnPath(uri)) });
      return refuse(401, 'unauthenticated', `Sign in to ${app.name}, or send a personal token that was made for it.`, [
        { label: `Sign in to ${app.name}`, href: `${app.url}/` },
      ]);
    case 'bad_token':
      return refuse(
        401,
        'invalid_token',
        `This token does not open ${app.name}. It must be live, and made for this app.`,
      );
    case 'refused':
      return refuse(403, denial.reason, ACCESS_REFUSALS[denial.reason], [
        { label: 'Sign out of Access', href: app.url + ACCESS_LOGOUT_PATH },
      ]);
    case 'not_admitted':
      return refuse(
        403,
        'forbidden',
        `You are signed in as ${denial.principal.user.email}, who may not open ${app.name}. An admin can give you access.`,
        [
          { label: 'See your apps', href: `${services.settings.serverUrl}/dashboard` },
          { label: 'Sign out', href: gateUrl(app, 'logout') },
        ],
      );
  }
}

/** Where to come back to at an app. It is only ever put after the app's origin, so no path can lead elsewhere. */
export function returnPath(uri: string | null): string {
  return uri !== null && uri.length <= MAX_NEXT_LENGTH && /^\/[!-~\x80-\xff]*$/.test(uri) && !uri.startsWith(GATE_PATH)
    ? uri
    : '/';
}
