import { sha256 } from '../../core/secrets.ts';
import { DAY, SECOND } from '../../core/time.ts';
import { cookieLine, HOST_ONLY, readCookies } from '../../http/browser/cookies.ts';
import type { App } from '../../identity/apps/app.ts';
import { appCookieNames, expiriesFor, notedExpiries } from './app-cookies.ts';
import { isFromWebBrowser, isNavigation } from './clients.ts';
import type { AppRequest } from './credentials.ts';

// Many apps read the identity once, and from then on trust a cookie of their own. So a mark in the browser says whose
// those cookies are. It opens nothing, and it outlives signing out.

/** The longest that browsers allow. */
const MARK_LIFETIME = 400 * DAY;
/** Ends the mark after a sweep that could not see every cookie. What the next request still carries is a leftover. */
const UNCONFIRMED = '.new';

export const CLEAR_STORAGE = { 'Clear-Site-Data': '"storage"' };

/**
 * `unmarked`: there is nothing to remove, and the mark is due. `other`: the app's cookies are another person's.
 * `leftovers`: they have survived the first sweep, so they are kept under a path or a domain.
 */
export type CookieOwner = 'same' | 'unmarked' | 'other' | 'leftovers';

export function markOf(app: App, userId: string): string {
  return sha256(`${app.hostname} ${userId}`).slice(0, 22);
}

function markName({ secure }: App): string {
  return secure ? `${HOST_ONLY}gatehouse_person` : 'gatehouse_person';
}

export function markLine(app: App, mark: string, { confirmed = true } = {}): string {
  const value = confirmed ? mark : mark + UNCONFIRMED;
  return cookieLine(markName(app), value, { seconds: MARK_LIFETIME / SECOND, secure: app.secure });
}

/** One mark that matches is enough: over plain HTTP a sibling host can plant another, which nothing here could remove. */
export function heldMark({ app, req }: AppRequest, mark: string): 'confirmed' | 'unconfirmed' | 'other' | 'none' {
  const marks = readCookies(req.headers.cookie, markName(app));
  if (marks.includes(mark)) return 'confirmed';
  if (marks.includes(mark + UNCONFIRMED)) return 'unconfirmed';
  return marks.length > 0 ? 'other' : 'none';
}

/** `mark` is absent for nobody and for a token, neither of which changes the person in a browser. */
export function cookieOwner(request: AppRequest, mark: string | undefined): CookieOwner {
  const { headers } = request.req;
  switch (mark === undefined ? 'confirmed' : heldMark(request, mark)) {
    case 'confirmed':
      return 'same';
    case 'other':
      return 'other';
    case 'unconfirmed':
      return appCookieNames(headers.cookie).length > 0 ? 'leftovers' : 'unmarked';
    case 'none':
      return isFromWebBrowser(headers) || isNavigation(request.method, headers) ? 'unmarked' : 'same';
  }
}

/** Expires the app's cookies that this request shows or has notes of. `alsoNamed` came with a request for `uri`. */
export function sweep(
  { app, req }: AppRequest,
  owner: 'other' | 'leftovers',
  uri: string,
  alsoNamed: string[] = [],
): string[] {
  const { cookie } = req.headers;
  const names = [...new Set([...appCookieNames(cookie), ...alsoNamed])];
  // A domain's cookies are shared with the hosts below it, so they go only once nothing else has helped.
  return [...expiriesFor(app, names, uri, { withDomain: owner === 'leftovers' }), ...notedExpiries(app, cookie)];
}
