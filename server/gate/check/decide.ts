import type { Principal } from '../../core/principal.ts';
import { isUnavailable } from '../../db/failures.ts';
import type { Services } from '../../http/services.ts';
import { mayOpen } from '../../identity/apps/access.ts';
import type { AppRequest } from './credentials.ts';
import { ANONYMOUS, type Permit, writePermit } from './identity-headers.ts';
import { isPublic } from './public-paths.ts';
import type { SigningKey } from './signing-key.ts';
import type { Unidentified, Visitors } from './visitors.ts';

export type Denial = Unidentified | { decision: 'not_admitted'; principal: Principal };
export type Outcome = Permit | Denial;

/** Decides a request for an app. The warm path returns a permit at once: it verifies, signs and queries nothing. */
export type Decide = (request: AppRequest) => Permit | Promise<Outcome>;

export function isPermit(outcome: Outcome): outcome is Permit {
  return outcome.decision === 'allowed' || outcome.decision === 'public';
}

export function createDecider(services: Services, visitors: Visitors, signingKey: () => Promise<SigningKey>): Decide {
  // Keyed by the cache's own object, so a permit goes when its entry is dropped. Apps that share an AUD share entries.
  const permits = new Map(services.settings.apps.map(({ name }) => [name, new WeakMap<Principal, Permit>()]));

  async function decideOnVisitor(request: AppRequest): Promise<Outcome> {
    const { app } = request;
    const visitor = await visitors.identify(request);
    if ('decision' in visitor) return visitor;
    if (!mayOpen(app, visitor.user)) return { decision: 'not_admitted', principal: visitor };
    const permit =
      permits.get(app.name)?.get(visitor) ?? (await writePermit(services, await signingKey(), app, visitor));
    permits.get(app.name)?.set(visitor, permit);
    return permit;
  }

  async function decideAfresh(request: AppRequest): Promise<Outcome> {
    const { app, uri, req } = request;
    const open = isPublic(app.public, uri);
    const outcome = await decideOnVisitor(request).catch((error: unknown) => {
      if (open && isUnavailable(error)) return ANONYMOUS;
      throw error;
    });
    // A script with a bad token should learn so, and not get a public answer that looks like its own.
    if (isPermit(outcome) || outcome.decision === 'bad_token') return outcome;
    if (open) return ANONYMOUS;
    if (outcome.decision === 'not_admitted') {
      const { method, user } = outcome.principal;
      const { ip } = services.clientOf(req);
      services.deferred.refused({
        action: 'access.denied',
        method,
        reason: 'not_admitted',
        target: user.email,
        ip,
        app: app.name,
      });
    }
    return outcome;
  }

  return (request) => {
    const principal = visitors.recognise(request);
    return (principal && permits.get(request.app.name)?.get(principal)) ?? decideAfresh(request);
  };
}
