import type { Services } from '../http/services.ts';
import type { KeySet } from '../identity/openid/keys.ts';
import type { Library } from './library/library.ts';

/** What an endpoint works with. */
export interface ProviderParts {
  services: Services;
  keys(): Promise<KeySet>;
  library: Library;
}
