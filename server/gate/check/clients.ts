import type { IncomingHttpHeaders } from 'node:http';
import { isBrowser } from '../../http/browser/cross-origin.ts';

// Guesses at what sent a request. They choose how a refusal is put, and never who gets in.

/** A browser goes on to name its system. Python's calendar client stops at the version. */
const BROWSER_NAME = /^Mozilla\/\S+ \(/;
/** Calendar, sync and feed clients that borrow a browser's name. */
const BORROWED_NAME = /Thunderbird\/|mirall\/|(Nextcloud|ownCloud)-|\(compatible;/i;
const WANTS_DATA_FIRST = /^\s*(application\/(rss|atom|rdf|feed|xml)|text\/(xml|calendar|vcard))/i;

/** Over plain HTTP a browser sends no Fetch Metadata, so its name has to count too. */
export function isFromWebBrowser(headers: IncomingHttpHeaders): boolean {
  const agent = headers['user-agent'] ?? '';
  if (BORROWED_NAME.test(agent)) return false;
  const sign = headers['sec-fetch-site'] ?? headers['sec-fetch-mode'] ?? headers['sec-fetch-dest'] ?? headers.origin;
  return sign !== undefined || BROWSER_NAME.test(agent);
}

/** Whether a page is being opened, which can follow a redirect to sign in. A script's request cannot. */
export function isNavigation(method: string, headers: IncomingHttpHeaders): boolean {
  if (!isBrowser(method, headers) || WANTS_DATA_FIRST.test(headers.accept ?? '')) return false;
  // Browsers send this with every navigation, also over plain HTTP and through a service worker, and with nothing else.
  if (headers['upgrade-insecure-requests'] !== undefined) return true;
  if (headers['sec-fetch-mode'] !== undefined) return headers['sec-fetch-mode'] === 'navigate';
  if (headers['sec-fetch-dest'] === 'empty' || headers['x-requested-with'] === 'XMLHttpRequest') return false;
  return !(headers['user-agent']?.startsWith('Mozilla/') && (headers.referer ?? headers.origin) !== undefined);
}

/** `git` sends its password only after a Basic challenge. A browser would show a dialog for one, even to a script. */
export function takesBasicChallenge(headers: IncomingHttpHeaders): boolean {
  return !isFromWebBrowser(headers) && !isNavigation('GET', headers);
}

/** A browser heeds `Clear-Site-Data` only in a secure context, which is also the only place where it sends Fetch Metadata. */
export function ignoresClearSiteData(headers: IncomingHttpHeaders): boolean {
  return headers['upgrade-insecure-requests'] !== undefined && headers['sec-fetch-mode'] === undefined;
}
