import type { Configuration, CustomFetch, ServerMetadata } from 'openid-client';
import type { Services } from '../../http/services.ts';
import type { ProviderPerson } from '../../identity/provider-sign-in.ts';
import { SECOND } from '../../identity/types.ts';
import { badAnswer, fetchThrough, type ProviderFailure, toFailure } from './calls.ts';
import { type Provider, personFrom, settlesAddress } from './claims.ts';

const SUBJECT = /^\P{C}{1,255}$/u;
const CLOCK_TOLERANCE_SECONDS = 60;

/** One trip to a provider and back. */
export interface Trip {
  provider: Provider;
  metadata: ServerMetadata;
  state: string;
  nonce: string;
  codeVerifier: string;
}

/** Built for each use, so that it follows the clock and fetches the provider's current keys. */
async function configure(
  services: Services,
  { provider, metadata }: Trip,
  fetch?: CustomFetch,
): Promise<Configuration> {
  const client = await import('openid-client');
  // Providers disagree on how a Basic header is encoded, so the form is the safer of the two.
  const inForm = metadata.token_endpoint_auth_methods_supported?.includes('client_secret_post');
  const configuration = new client.Configuration(
    metadata,
    provider.clientId,
    {
      [client.clockSkew]: Math.round((services.clock() - Date.now()) / SECOND),
      [client.clockTolerance]: CLOCK_TOLERANCE_SECONDS,
    },
    (inForm ? client.ClientSecretPost : client.ClientSecretBasic)(provider.clientSecret),
  );
  configuration[client.customFetch] = fetch ?? fetchThrough(services.outbound);
  client.enableNonRepudiationChecks(configuration);
  if (new URL(provider.issuer).protocol === 'http:') client.allowInsecureRequests(configuration);
  return configuration;
}

export async function authorizationUrl(services: Services, trip: Trip): Promise<string> {
  const client = await import('openid-client');
  return client.buildAuthorizationUrl(await configure(services, trip), {
    redirect_uri: trip.provider.redirectUri,
    scope: 'openid email profile',
    state: trip.state,
    nonce: trip.nonce,
    code_challenge: await client.calculatePKCECodeChallenge(trip.codeVerifier),
    code_challenge_method: 'S256',
    // Or else Google would offer a refused account again and again, without asking.
    ...(trip.provider.isGoogle && { prompt: 'select_account' }),
  }).href;
}

/** A code works once, so a second reading of its reply must not ask again. */
function askingOnce(fetch: CustomFetch): CustomFetch {
  const replies = new Map<string, Response>();
  return async (url, options) => {
    const reply = replies.get(url) ?? (await fetch(url, options));
    replies.set(url, reply);
    return reply.clone();
  };
}

async function fetchTokens(services: Services, trip: Trip, query: string) {
  const client = await import('openid-client');
  const fetch = askingOnce(fetchThrough(services.outbound));
  const callback = new URL(`${trip.provider.redirectUri}?${query}`);
  const checks = { expectedState: trip.state, expectedNonce: trip.nonce, pkceCodeVerifier: trip.codeVerifier };
  const grant = async (issuer: string) => {
    const configuration = await configure(services, { ...trip, metadata: { ...trip.metadata, issuer } }, fetch);
    return client.authorizationCodeGrant(configuration, callback, checks);
  };
  try {
    return await grant(trip.metadata.issuer);
  } catch (error) {
    const failedClaim = (error as { cause?: { cause?: { claim?: unknown } } }).cause?.cause?.claim;
    if (!trip.provider.isGoogle || failedClaim !== 'iss') throw error;
    // Google may leave the scheme out of an ID token's issuer. Every check runs again, under that spelling.
    const bareIssuer = new URL(trip.metadata.issuer).host;
    callback.searchParams.set('iss', bareIssuer);
    return grant(bareIssuer);
  }
}

/** Trades the callback's code for an ID token, checks that, and says whom it names. */
export async function redeemCode(
  services: Services,
  trip: Trip,
  query: string,
): Promise<{ ok: true; person: ProviderPerson } | ProviderFailure> {
  const client = await import('openid-client');
  const { provider, metadata } = trip;
  try {
    const tokens = await fetchTokens(services, trip, query);
    const idToken = tokens.claims();
    if (!idToken || !SUBJECT.test(idToken.sub)) return badAnswer('the ID token has no usable subject');
    // An address and its mark of verification come from one source, never one from each.
    const claims =
      settlesAddress(provider, idToken) || !metadata.userinfo_endpoint
        ? idToken
        : await client.fetchUserInfo(await configure(services, trip), tokens.access_token, idToken.sub);
    const person = personFrom(provider, metadata.issuer, idToken.sub, { name: idToken.name, ...claims });
    return { ok: true, person };
  } catch (error) {
    return toFailure(error);
  }
}
