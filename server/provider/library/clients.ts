import type { AdapterPayload, Client, Provider } from 'oidc-provider';
import type { Services } from '../../http/services.ts';
import { isSecretOf } from '../../identity/openid/secrets.ts';
import { isListed, openIdApp } from '../open-id-apps.ts';

/** Read from the registry each time, so a change to an app holds at once. */
export function findClient(services: Services, clientId: string): AdapterPayload | undefined {
  const { oidc } = openIdApp(services, clientId) ?? {};
  if (!oidc) return undefined;
  const { redirect_uris = [] } = oidc;
  const hasCodeFlow = redirect_uris.length > 0;
  return {
    client_id: clientId,
    redirect_uris,
    response_types: hasCodeFlow ? ['code'] : [],
    grant_types: [
      'refresh_token',
      ...(hasCodeFlow ? ['authorization_code'] : []),
      ...(oidc.device ? ['urn:ietf:params:oauth:grant-type:device_code'] : []),
    ],
    // The library takes a posted secret as well. It wants one here, but never compares it and signs nothing with it.
    ...(oidc.public
      ? { token_endpoint_auth_method: 'none' }
      : { token_endpoint_auth_method: 'client_secret_basic', client_secret: 'not used' }),
  };
}

interface ClientSchema {
  client_id?: string;
  redirectUris(...args: unknown[]): void;
}

/**
 * The library knows web and native clients, and one app may be both: a phone's scheme beside plain HTTP on a LAN. So
 * an app's addresses are held to our own schema and comparison. Any other client keeps the library's.
 */
export function fitClients(services: Services, provider: Provider): void {
  const model = provider.Client as unknown as { prototype: Client; Schema: { prototype: ClientSchema } };
  const { redirectUris } = model.Schema.prototype;
  const { redirectUriAllowed } = model.prototype;
  model.Schema.prototype.redirectUris = function (...args) {
    if (!openIdApp(services, this.client_id)) redirectUris.apply(this, args);
  };
  Object.assign(model.prototype, {
    redirectUriAllowed(this: Client, uri: string): boolean {
      const app = openIdApp(services, this.clientId);
      return app ? isListed(app, 'redirect_uris', uri) : redirectUriAllowed.call(this, uri);
    },
    async compareClientSecret(this: Client, given: string): Promise<boolean> {
      const app = openIdApp(services, this.clientId);
      return app !== undefined && isSecretOf(services, app, given);
    },
    includeSid: () => true,
  });
}
