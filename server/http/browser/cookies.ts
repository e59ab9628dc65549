import type { IncomingMessage } from 'node:http';
import type { TLSSocket } from 'node:tls';
import type { Context as KoaContext } from 'koa';
import type { Core } from '../../core/core.ts';
import type { Principal } from '../../core/principal.ts';
import { SECOND } from '../../core/time.ts';
import { GATEHOUSE_AUDIENCE, signSessionJwt } from '../../identity/sessions/jwt.ts';

export const SESSION_COOKIE = 'access_token';
/** Browsers let no other host under the same domain set a cookie with this prefix. It works over HTTPS only. */
export const HOST_ONLY = '__Host-';
/** Holds the id of the session that this host gave the browser, which tells it from one that a sibling planted. */
export const SESSION_ID_COOKIE = `${HOST_ONLY}gatehouse_session`;
export const STATE_COOKIE = 'gatehouse_state';
export const NO_STORE = 'private, no-store';

type Exchange = Pick<KoaContext, 'req' | 'res'>;

/** A browser sends several of one name when a sibling host, or a page under another path, has set one too. */
export function readCookies(header: string | undefined, name: string): string[] {
  const values: string[] = [];
  if (header === undefined) return values;
  for (let at = header.indexOf(name); at !== -1; at = header.indexOf(name, at + 1)) {
    const startsPair = at === 0 || header[at - 1] === ';' || (header[at - 1] === ' ' && header[at - 2] === ';');
    if (!startsPair || header[at + name.length] !== '=') continue;
    const end = header.indexOf(';', at);
    const value = header.slice(at + name.length + 1, end === -1 ? undefined : end);
    if (value !== '') values.push(value);
  }
  return values;
}

export function readCookie(header: string | undefined, name: string): string | undefined {
  return readCookies(header, name)[0];
}

export function cookieLine(
  name: string,
  value: string,
  { seconds, secure }: { seconds: number; secure: boolean },
): string {
  return `${name}=${value}; Path=/; Max-Age=${Math.max(0, Math.ceil(seconds))}; HttpOnly; SameSite=Lax${secure ? '; Secure' : ''}`;
}

/** `X-Forwarded-Proto` counts from any peer: a forged one only makes the forger's own cookie stricter. */
export function isSecure({ settings }: Core, req: IncomingMessage): boolean {
  return (
    (req.socket as TLSSocket).encrypted === true ||
    /^\s*https\b/i.test(String(req.headers['x-forwarded-proto'])) ||
    `https://${req.headers.host?.toLowerCase().replace(/:443$/, '')}` === settings.serverUrl
  );
}

function cookieLines({ res }: Exchange): string[] {
  return [res.getHeader('set-cookie') ?? []].flat().map(String);
}

function writeSessionCookie(core: Core, exchange: Exchange, jwt: string, id: string, seconds: number): void {
  const options = { seconds, secure: isSecure(core, exchange.req) };
  const lines = [cookieLine(SESSION_COOKIE, jwt, options)];
  if (options.secure) lines.push(cookieLine(SESSION_ID_COOKIE, id, options));
  exchange.res.setHeader('Set-Cookie', [...cookieLines(exchange), ...lines]);
  exchange.res.setHeader('Cache-Control', NO_STORE);
}

/** A client that keeps no cookie is offered the same one with every request, for as long as its principal is cached. */
const signedJwts = new WeakMap<Principal, string>();

export async function setSessionCookie(core: Core, exchange: Exchange, principal: Principal): Promise<void> {
  const jwt = signedJwts.get(principal) ?? (await signSessionJwt(core, principal, GATEHOUSE_AUDIENCE));
  signedJwts.set(principal, jwt);
  writeSessionCookie(core, exchange, jwt, principal.credentialId, (principal.expiresAt - core.clock()) / SECOND);
}

export function clearSessionCookie(core: Core, exchange: Exchange): void {
  writeSessionCookie(core, exchange, '', '', 0);
}

export function sessionCookieIsWritten(exchange: Exchange): boolean {
  return cookieLines(exchange).some((line) => line.startsWith(`${SESSION_COOKIE}=`));
}
