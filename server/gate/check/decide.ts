import type { Principal } from '../../core/principal.ts';
import { isUnavailable } from '../../db/failures.ts';
import type { Services } from '../../http/services.ts';
import { mayOpen } from '../../identity/apps/access.ts';
import type { AppRequest } from './credentials.ts';
import { ANONYMOUS, type Pass, writePass } from './identity-headers.ts';
import { isPublic } from './public-paths.ts';
import type { SigningKey } from './signing-key.ts';
import type { Unidentified, Visitors } from './visitors.ts';

export type Denial = Unidentified | { decision: 'not_admitted'; principal: Principal };
export type Ruling = Pass | Denial;

/** Decides a request for an app. The warm path returns a pass at once: it verifies, signs and queries nothing. */
export type Judge = (request: AppRequest) => Pass | Promise<Ruling>;

export function isPass(ruling: Ruling): ruling is Pass {
  return ruling.decision === 'allowed' || ruling.decision === 'public';
}

export function createJudge(services: Services, visitors: Visitors, signingKey: () => Promise<SigningKey>): Judge {
  // Keyed by the cache's own object, so a pass goes when its entry is dropped. Apps that share an AUD share entries.
  const passes = new Map(services.settings.apps.map(({ name }) => [name, new WeakMap<Principal, Pass>()]));

  async function ruleOnVisitor(request: AppRequest): Promise<Ruling> {
    const { app } = request;
    const visitor = await visitors.identify(request);
    if ('decision' in visitor) return visitor;
    if (!mayOpen(app, visitor.user)) return { decision: 'not_admitted', principal: visitor };
    const pass = passes.get(app.name)?.get(visitor) ?? (await writePass(services, await signingKey(), app, visitor));
    passes.get(app.name)?.set(visitor, pass);
    return pass;
  }

  async function rule(request: AppRequest): Promise<Ruling> {
    const { app, uri, req } = request;
    const open = isPublic(app.public, uri);
    const ruling = await ruleOnVisitor(request).catch((error: unknown) => {
      if (open && isUnavailable(error)) return ANONYMOUS;
      throw error;
    });
    // A script with a bad token should learn so, and not get a public answer that looks like its own.
    if (isPass(ruling) || ruling.decision === 'bad_token') return ruling;
    if (open) return ANONYMOUS;
    if (ruling.decision === 'not_admitted') {
      const { method, user } = ruling.principal;
      const { address } = services.clientOf(req);
      services.backlog.refused({
        action: 'access.denied',
        method,
        reason: 'not_admitted',
        target: user.email,
        address,
        app: app.name,
      });
    }
    return ruling;
  }

  return (request) => {
    const principal = visitors.recognise(request);
    return (principal && passes.get(request.app.name)?.get(principal)) ?? rule(request);
  };
}
