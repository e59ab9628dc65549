import type { Actor } from '../../core/principal.ts';
import { Problem } from '../../http/errors/problem.ts';
import type { Services } from '../../http/services.ts';
import type { App } from '../../identity/apps/app.ts';
import { makeSecret, SECRET_REFUSALS } from '../../identity/openid/secrets.ts';

/** For the page and the API alike. An app from the file gets its secret here too. */
export async function newSecret(services: Services, actor: Actor, app: App): Promise<string> {
  const made = await makeSecret(services, actor, app);
  if (made.ok) return made.secret;
  const status = made.reason === 'token_not_allowed' ? 403 : made.reason === 'not_found' ? 404 : 409;
  throw new Problem(status, made.reason, SECRET_REFUSALS[made.reason]);
}
