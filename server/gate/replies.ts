import type { ServerResponse } from 'node:http';
import { NO_STORE } from '../http/browser/cookies.ts';
import { isBrowser } from '../http/browser/cross-origin.ts';
import { PAGE_HEADERS } from '../http/browser/security-headers.ts';
import { PROBLEM_TYPE, Problem } from '../http/errors/problem.ts';
import { type PageLink, renderErrorPage } from '../http/pages/templates.ts';
import { ACCESS_LOGOUT_PATH } from '../http/paths.ts';
import { MAX_NEXT_LENGTH } from '../http/request/next.ts';
import type { Services } from '../http/services.ts';
import { ACCESS_REFUSALS } from '../sign-in/cloudflare/access.ts';
import { type App, GATE_PATH } from './apps.ts';
import type { AppRequest } from './check/credentials.ts';
import type { Denial } from './check/decide.ts';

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

function explain({ settings }: Services, app: App, denial: Denial): [Problem, PageLink[]] {
  switch (denial.decision) {
    case 'sign_in':
      return [
        new Problem(401, 'unauthenticated', `Sign in to ${app.name}, or send a personal token that was made for it.`),
        [{ label: `Sign in to ${app.name}`, href: `${app.url}/` }],
      ];
    case 'bad_token': {
      const detail = `This token does not open ${app.name}. It must be live, and made for this app.`;
      return [new Problem(401, 'invalid_token', detail), []];
    }
    case 'refused':
      return [
        new Problem(403, denial.reason, ACCESS_REFUSALS[denial.reason]),
        [{ label: 'Sign out of Access', href: app.url + ACCESS_LOGOUT_PATH }],
      ];
    case 'not_admitted': {
      const { email } = denial.principal.user;
      const detail = `You are signed in as ${email}, who may not open ${app.name}. An admin can give you access.`;
      return [
        new Problem(403, 'forbidden', detail),
        [
          { label: 'See your apps', href: `${settings.serverUrl}/dashboard` },
          { label: 'Sign out', href: gateUrl(app, 'logout') },
        ],
      ];
    }
  }
}

/** nginx passes on no redirect, so its browsers get a 401 whose `Location` the recipe turns into one. */
export function sendDenial(
  services: Services,
  res: ServerResponse,
  { app, method, uri, req }: AppRequest,
  denial: Denial,
  redirectStatus: 302 | 401 = 302,
): void {
  if (denial.decision === 'sign_in' && isBrowser(method, req.headers))
    send(res, redirectStatus, { Location: gateUrl(app, 'start', returnPath(uri)) });
  else sendProblem(services, res, ...explain(services, app, denial));
}

/** Where to come back to at an app. It is only ever put after the app's origin, so no path can lead elsewhere. */
export function returnPath(uri: string | null): string {
  return uri !== null && uri.length <= MAX_NEXT_LENGTH && /^\/[!-~\x80-\xff]*$/.test(uri) && !uri.startsWith(GATE_PATH)
    ? uri
    : '/';
}
