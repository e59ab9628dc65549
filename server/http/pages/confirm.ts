import type { Role } from '../../config/settings.ts';
import type { Actor, Principal } from '../../core/principal.ts';
import { guarded } from '../guards/guards.ts';
import { actorOf } from '../guards/visitor.ts';
import type { Context, Routes, Services } from '../services.ts';
import { renderPage } from './render.ts';
import type { PageLink } from './templates.ts';

/** A change that asks first. */
export interface Question {
  heading: string;
  paragraphs: string[];
  button: string;
  /** Where "Cancel" leads. */
  back: string;
  /** Nothing is lost by saying yes, so the button is not red. */
  harmless?: boolean;
  alternative?: PageLink;
  /** Offers to revoke these too, as the field `revoke_tokens`. */
  tokens?: { count: number; whose: 'your' | 'their' };
  /** Makes the change, and answers the request. */
  proceed(actor: Actor): Promise<void>;
}

/** GET shows the question and POST acts on it, so whatever `ask` refuses is refused on both. */
export function confirmedRoute(
  router: Routes,
  services: Services,
  role: Role,
  path: string,
  ask: (ctx: Context, principal: Principal) => Question | Promise<Question>,
): void {
  router.get(
    path,
    guarded(services, role, async (ctx, principal) => renderPage(services, ctx, 'confirm', await ask(ctx, principal))),
  );
  router.post(
    path,
    guarded(services, role, async (ctx, principal) =>
      (await ask(ctx, principal)).proceed(actorOf(services, ctx.req, principal)),
    ),
  );
}
