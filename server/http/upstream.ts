import { lookup } from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';
import { Pool } from 'undici';
import type { App } from '../identity/apps/app.ts';
import { isLinkLocal } from '../identity/apps/panel-limits.ts';

// Load this on demand: undici is large.

const WAIT_MS = 5000;

export interface Upstream {
  pool: Pool;
  servername: string;
}

/** A name that was harmless when it was saved may resolve differently by now. */
export function refusingLinkLocal(resolve: LookupFunction = lookup): LookupFunction {
  return (hostname, options, done) =>
    resolve(hostname, options, (error, found, family) => {
      const ips = typeof found === 'string' ? [found] : (found ?? []).map(({ address }) => address);
      const refusal = ips.some(isLinkLocal) && new Error(`${hostname} resolves to a link-local address`);
      done(refusal ? Object.assign(refusal, { code: 'LINK_LOCAL' }) : error, found, family);
    });
}

export function connectTo(app: App, upstream: string): Upstream {
  const { hostname } = new URL(upstream);
  const connect = { timeout: WAIT_MS, ...(app.source === 'panel' && { lookup: refusingLinkLocal() }) };
  return {
    // No deadline on a reply: long polls and event streams end when the visitor leaves.
    pool: new Pool(upstream, { headersTimeout: 0, bodyTimeout: 0, maxHeaderSize: 64 * 1024, connect }),
    // The certificate is the upstream's, whatever Host is passed on.
    servername: isIP(hostname.replace(/^\[|\]$/g, '')) ? '' : hostname,
  };
}

export type Probe = { ok: true; status: number } | { ok: false; cause: string };

/** Asks an upstream for the head of its front page, as the proxy would. */
export async function probeUpstream(app: App, upstream: string): Promise<Probe> {
  const { pool, servername } = connectTo(app, upstream);
  const request = {
    method: 'HEAD',
    path: '/',
    headers: { host: new URL(app.url).host },
    servername,
    headersTimeout: WAIT_MS,
  };
  try {
    return { ok: true, status: (await pool.request(request)).statusCode };
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    return {
      ok: false,
      cause: code?.endsWith('_TIMEOUT') ? `no answer within ${WAIT_MS / 1000} seconds` : message || String(code),
    };
  } finally {
    await pool.destroy();
  }
}
