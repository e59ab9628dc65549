import type { ClientAuth, ServerMetadata } from 'openid-client';
import type { Provider } from './claims.ts';

type Method = 'client_secret_post' | 'client_secret_basic';

/** Calls the token endpoint through `send`, with the client's secret in whichever place the provider takes it. */
export type AsClient = <T>(metadata: ServerMetadata, send: (auth: ClientAuth) => Promise<T>) => Promise<T>;

function methodsOf({ token_endpoint_auth_methods_supported: listed }: ServerMetadata): [Method, Method?] {
  if (!Array.isArray(listed)) return ['client_secret_basic', 'client_secret_post'];
  if (!listed.includes('client_secret_post')) return ['client_secret_basic'];
  // Providers disagree on how a Basic header is encoded, so the form is the safer of the two.
  return listed.includes('client_secret_basic')
    ? ['client_secret_post', 'client_secret_basic']
    : ['client_secret_post'];
}

async function authBy(method: Method, { clientId, clientSecret }: Provider): Promise<ClientAuth> {
  if (method === 'client_secret_post') return (await import('openid-client')).ClientSecretPost(clientSecret);
  // openid-client would also escape - _ . and ~, which a provider that does not decode the header takes for a wrong id.
  const credentials = btoa(`${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`);
  return (_server, _client, _body, headers) => headers.set('authorization', `Basic ${credentials}`);
}

function refusesClient(thrown: unknown): boolean {
  const { error, status, cause } = thrown as { error?: unknown; status?: unknown; cause?: { status?: unknown } };
  return error === 'invalid_client' || error === 'unauthorized_client' || (status ?? cause?.status) === 401;
}

/**
 * A provider may list both methods, and take only the one that this client was registered with. Discovery does not say
 * which, so a refused client tries the other, and starts with that one from then on.
 */
export function clientAuthentication(provider: Provider): AsClient {
  let accepted: Method | undefined;
  return async (metadata, send) => {
    const [usual, other] = methodsOf(metadata);
    const [first, second] = other && other === accepted ? [other, usual] : [usual, other];
    try {
      return await send(await authBy(first, provider));
    } catch (error) {
      if (!second || !refusesClient(error)) throw error;
    }
    // Kept even if the code turns out to be spent: some providers spend it on the first try.
    accepted = second;
    return send(await authBy(second, provider)).catch((error: unknown) => {
      if (refusesClient(error)) accepted = first;
      throw error;
    });
  };
}
