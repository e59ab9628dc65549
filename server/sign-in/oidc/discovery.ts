import type { ServerMetadata } from 'openid-client';
import type { ProviderSettings } from '../../config/settings.ts';
import { httpUrl, trustedUrl } from '../../config/values.ts';
import { type Clock, MINUTE } from '../../core/time.ts';
import type { Outbound } from '../../http/outbound.ts';
import { badAnswer, fetchThrough, type ProviderFailure, toFailure } from './calls.ts';

const KEEP_MS = 10 * MINUTE;
const REQUIRED_ENDPOINTS = ['authorization_endpoint', 'token_endpoint', 'jwks_uri'] as const;

export type Discovery = { ok: true; metadata: ServerMetadata } | ProviderFailure;

function wrongIssuer(issuer: string): ProviderFailure {
  return badAnswer(`the provider calls itself ${issuer.slice(0, 200)}, which is not the configured issuer`);
}

function checkMetadata(metadata: ServerMetadata, issuer: URL): Discovery {
  // openid-client excuses some hosts from this, among them Entra's issuer for all tenants, which anyone can join.
  if (httpUrl(metadata.issuer)?.href !== issuer.href) return wrongIssuer(metadata.issuer);
  const used = metadata.userinfo_endpoint ? [...REQUIRED_ENDPOINTS, 'userinfo_endpoint'] : REQUIRED_ENDPOINTS;
  const unusable = used.find((name) => {
    const url = trustedUrl.safeParse(metadata[name]).data;
    return !url || (issuer.protocol === 'https:' && new URL(url).protocol !== 'https:');
  });
  return unusable ? badAnswer(`the provider's ${unusable} is missing or not https`) : { ok: true, metadata };
}

/** Asks the provider where its endpoints are. A provider that is down or answers nonsense is a result, not an error. */
export async function discover(outbound: Outbound, provider: ProviderSettings): Promise<Discovery> {
  const client = await import('openid-client');
  const issuer = new URL(provider.issuer);
  try {
    const configuration = await client.discovery(issuer, provider.clientId, undefined, undefined, {
      [client.customFetch]: fetchThrough(outbound),
      // The settings allow plain HTTP on loopback only.
      execute: issuer.protocol === 'http:' ? [client.allowInsecureRequests] : [],
    });
    return checkMetadata(configuration.serverMetadata(), issuer);
  } catch (error) {
    const claimed = (error as { cause?: { body?: { issuer?: unknown } } }).cause?.body?.issuer;
    return typeof claimed === 'string' ? wrongIssuer(claimed) : toFailure(error);
  }
}

/** Discovers when first asked, one call at a time, and keeps a good answer for a while. */
export function cachedDiscovery(
  outbound: Outbound,
  provider: ProviderSettings,
  clock: Clock,
): () => Promise<Discovery> {
  let kept: { discovery: Discovery; at: number } | undefined;
  let underWay: Promise<Discovery> | undefined;
  return async () => {
    if (kept?.discovery.ok && Math.abs(clock() - kept.at) < KEEP_MS) return kept.discovery;
    underWay ??= discover(outbound, provider).finally(() => {
      underWay = undefined;
    });
    kept = { discovery: await underWay, at: clock() };
    return kept.discovery;
  };
}
