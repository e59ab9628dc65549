import type { CryptoKey, JWK } from 'jose';
import { createLocalJWKSet } from 'jose/jwks/local';
import type { Core } from '../../core/core.ts';
import { DAY, MINUTE, SECOND } from '../../core/time.ts';
import type { Outbound } from '../../http/outbound.ts';

const FRESH = 5 * MINUTE;
const USABLE = DAY;
const PAUSE = 10 * SECOND;
const FETCH_TIMEOUT = 3 * SECOND;

type RsaKeyAlgorithm = CryptoKey['algorithm'] & { modulusLength: number };

export interface KeyStatus {
  count: number;
  fetchedAt?: number;
  /** Why the latest fetch failed, if it did. */
  failure?: { at: number; cause: string };
}

export interface TeamKeys {
  find(kid: string): Promise<CryptoKey | 'unknown_key' | 'keys_unavailable'>;
  status(): KeyStatus;
  close(): void;
}

/** Throws, with the cause in words, unless the reply holds at least one usable key. */
export async function fetchKeys(
  outbound: Outbound,
  url: string,
): Promise<{ keys: Map<string, CryptoKey>; date?: string }> {
  const reply = await outbound.request(url, { signal: AbortSignal.timeout(FETCH_TIMEOUT) }).catch((error: Error) => {
    throw new Error(error.name === 'TimeoutError' ? 'no answer within 3 seconds' : error.message || error.name);
  });
  if (reply.status !== 200) throw new Error(`the answer was HTTP ${reply.status}`);

  const keys = new Map<string, CryptoKey>();
  try {
    const set: { keys: JWK[] } = JSON.parse(reply.text);
    const select = createLocalJWKSet(set);
    for (const { kid } of set.keys) {
      const key = typeof kid === 'string' && (await select({ alg: 'RS256', kid }).catch(() => undefined));
      if (key && (key.algorithm as RsaKeyAlgorithm).modulusLength >= 2048) keys.set(kid, key);
    }
  } catch {
    throw new Error('the answer was not a JSON key set');
  }
  if (keys.size === 0) throw new Error('the answer held no RS256 key');
  return { keys, date: reply.headers.date?.toString() };
}

type Parts = Pick<Core, 'clock' | 'warnSparingly' | 'meter'> & { outbound: Outbound };

/** jose's remote key set forgets its keys when a refresh fails, and then fetches for every request. */
export function createTeamKeys({ clock, warnSparingly, meter, outbound }: Parts, url: string): TeamKeys {
  let held: { keys: Map<string, CryptoKey>; fetchedAt: number } | undefined;
  let failure: KeyStatus['failure'];
  let fetching: Promise<void> | undefined;
  let pausedAt = Number.NEGATIVE_INFINITY;

  const since = (time: number): number => Math.abs(clock() - time);
  const usableKeys = (): Map<string, CryptoKey> | undefined =>
    held && since(held.fetchedAt) < USABLE ? held.keys : undefined;

  async function fetchOnce(): Promise<void> {
    try {
      held = { keys: (await fetchKeys(outbound, url)).keys, fetchedAt: clock() };
      failure = undefined;
    } catch (error) {
      pausedAt = clock();
      failure = { at: pausedAt, cause: (error as Error).message };
      warnSparingly('keys', { url, cause: failure.cause }, "cannot fetch Cloudflare's keys");
    }
    meter?.keyFetch(failure ? 'failed' : 'ok');
    fetching = undefined;
  }

  function refresh({ pause }: { pause: boolean }): Promise<void> | undefined {
    if (!fetching && since(pausedAt) >= PAUSE) {
      if (pause) pausedAt = clock();
      fetching = fetchOnce();
    }
    return fetching;
  }

  function refreshIfStale(): void {
    if (held && since(held.fetchedAt) >= FRESH) void refresh({ pause: false });
  }

  // No request waits for a refresh, so without this a quiet server would accept a withdrawn key once more.
  const timer = setInterval(refreshIfStale, MINUTE).unref();
  return {
    async find(kid) {
      const known = usableKeys()?.get(kid);
      if (known) {
        refreshIfStale();
        return known;
      }
      await refresh({ pause: held !== undefined });
      const keys = usableKeys();
      return keys?.get(kid) ?? (keys ? 'unknown_key' : 'keys_unavailable');
    },
    status: () => ({ count: usableKeys()?.size ?? 0, fetchedAt: held?.fetchedAt, failure }),
    close: () => clearInterval(timer),
  };
}
