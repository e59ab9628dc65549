import type { CustomFetch } from 'openid-client';
import type { Outbound } from '../../http/outbound.ts';

const CALL_MS = 5000;

/** `detail` is for the log and for `gatehouse doctor`, and holds no token. */
export interface ProviderFailure {
  ok: false;
  reason: 'unreachable' | 'bad_answer';
  detail: string;
}

class Unreachable extends Error {}

/** Lets openid-client call through `outbound`, which knows the proxy and bounds each reply. */
export function fetchThrough(outbound: Outbound): CustomFetch {
  return async (url, { method, headers, body }) => {
    const { host } = new URL(url);
    const signal = AbortSignal.timeout(CALL_MS);
    const reply = await outbound
      .request(url, { method, headers, body: body?.toString(), signal })
      .catch((error: NodeJS.ErrnoException) => {
        const why = signal.aborted ? `no answer in ${CALL_MS / 1000} seconds` : (error.code ?? error.name);
        throw new Unreachable(`cannot reach ${host}: ${why}`);
      });
    if (reply.status >= 500) throw new Unreachable(`${host} answered ${reply.status}`);
    const replyHeaders = Object.entries(reply.headers).map(([name, value]): [string, string] => [name, String(value)]);
    return new Response(reply.text || null, { status: reply.status, headers: replyHeaders });
  };
}

export function badAnswer(detail: string): ProviderFailure {
  return { ok: false, reason: 'bad_answer', detail };
}

/** Reads what openid-client threw. Its errors carry whole replies, tokens included, so only their own words are kept. */
export function toFailure(thrown: unknown): ProviderFailure {
  if (!(thrown instanceof Error)) throw thrown;
  const { cause, error } = thrown as Error & { error?: unknown };
  if (cause instanceof Unreachable) return { ok: false, reason: 'unreachable', detail: cause.message };
  if (cause instanceof Response) return badAnswer(`${thrown.message} (HTTP ${cause.status})`);
  if (Array.isArray(cause)) {
    // A WWW-Authenticate challenge, which is how a client that used Basic is refused.
    const named: unknown = cause[0]?.parameters?.error;
    const challenge = 'with a challenge, as it does for invalid_client or invalid_token';
    return badAnswer(`the provider answered ${typeof named === 'string' ? named.slice(0, 100) : challenge}`);
  }
  if (typeof error === 'string') return badAnswer(`the provider answered ${error.slice(0, 100)}`);
  return badAnswer(cause instanceof Error ? cause.message : thrown.message);
}
