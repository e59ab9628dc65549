import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { notFound, Problem } from '../../http/errors/problem.ts';
import { unknownApp } from './decide.ts';
import { type GateParts, guard } from './guard.ts';
import type { Permit } from './identity-headers.ts';

export const CHECK_PATH = '/auth/verify/';

interface Question {
  host: string | undefined;
  /** Empty when the proxy did not say, which no public path matches and every rule does. */
  uri: string;
  method: string | undefined;
  redirectStatus: 302 | 401;
}

// Each route reads one family of headers only: the other family is the visitor's to forge.

function nginxQuestion(headers: IncomingHttpHeaders): Question {
  const [, host, uri = ''] = /^https?:\/\/([^/?#]*)(.*)$/is.exec(String(headers['x-original-url'])) ?? [];
  return { host, uri, method: headers['x-original-method']?.toString(), redirectStatus: 401 };
}

function forwardQuestion(headers: IncomingHttpHeaders): Question {
  return {
    host: headers['x-forwarded-host']?.toString(),
    uri: String(headers['x-forwarded-uri'] ?? ''),
    method: headers['x-forwarded-method']?.toString(),
    redirectStatus: 302,
  };
}

function readQuestion({ url = '', headers }: IncomingMessage): Question {
  // Caddy sends the visitor's query along.
  const query = url.indexOf('?');
  const route = url.slice(CHECK_PATH.length, query === -1 ? undefined : query);
  if (route === 'forward') return forwardQuestion(headers);
  if (route === 'nginx') return nginxQuestion(headers);
  throw notFound('The checks are /auth/verify/nginx and /auth/verify/forward.');
}

function allow(permit: Permit, res: ServerResponse): void {
  res.writeHead(200, permit.forCheck).end();
}

export function answerCheck(parts: GateParts, req: IncomingMessage, res: ServerResponse): void {
  const { services } = parts;
  const apps = services.apps.current;
  const peer = req.socket.remoteAddress;
  if (!services.isTrustedProxy(peer)) {
    services.warnSparingly(
      'untrusted check',
      { address: peer },
      'refused a check from an address that is not in TRUSTED_PROXIES',
    );
    throw new Problem(403, 'untrusted_proxy', 'Only the addresses in TRUSTED_PROXIES may ask for a check.');
  }
  const { host, uri, method, redirectStatus } = readQuestion(req);
  const app = apps.byHost(host);
  // A script on one app's host must not be able to ask for another app's headers.
  if (!app || (apps.byHost(req.headers.host) ?? app) !== app) {
    services.warnSparingly('unknown app', { host: host?.slice(0, 255) }, 'refused a check for a host that is no app');
    throw unknownApp();
  }
  guard(parts, { app, method: method || 'GET', methodIsUnknown: !method, uri, req }, res, allow, redirectStatus);
}
