import { Problem } from '../../http/errors/problem.ts';
import { addPasskey, factorProblem, ownerOf, passkeyOptions } from '../../http/factors/enrolment.ts';
import { renderPage } from '../../http/pages/render.ts';
import { requestedNext } from '../../http/request/next.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import type { Owner } from '../../identity/factors/changes.ts';
import { hasSecondFactor } from '../../identity/factors/second-factor.ts';
import { type HeldLink, LINKS } from '../../identity/links/links.ts';
import { completeSignIn } from '../finish.ts';
import { heldLink, refuseBearerLink, refuseDeadLink, showLink } from './follow.ts';

const PATH = `${LINKS.invitation.path}/passkey`;

/** Accepting an invitation with a passkey, and no password. */
export function invitedPasskeyRoutes(router: Routes, services: Services): void {
  const invitee = (ctx: Context, { owner, token }: HeldLink): Owner =>
    ownerOf(services, ctx, owner, { invitation: token });

  router.post(`${PATH}/options`, async (ctx) => {
    refuseBearerLink(ctx);
    const link = await heldLink(services, ctx, 'invitation');
    if (!link)
      throw new Problem(410, 'dead_link', 'This invitation has expired or was used. Ask an admin for another.');
    if (await hasSecondFactor(services.db.read, link.owner.id)) throw factorProblem({ reason: 'credentials_changed' });
    ctx.body = await passkeyOptions(services, ctx, invitee(ctx, link));
  });

  router.post(PATH, async (ctx) => {
    refuseBearerLink(ctx);
    const link = await heldLink(services, ctx, 'invitation');
    if (!link) return refuseDeadLink(services, ctx, 'invitation');
    const added = await addPasskey(services, ctx, invitee(ctx, link));
    if (added instanceof Problem) return showLink(services, ctx, link, { passkey: added.message });
    const { user, recoveryCodes } = added;
    const proof = { user, method: 'email', secondFactorPassed: true } as const;
    const onward = await completeSignIn(services, ctx, proof, requestedNext(ctx));
    await renderPage(services, ctx, 'recovery-codes', { recoveryCodes, onward, invited: true });
  });
}
