import type { UserRow } from '../../db/tables.ts';
import { Problem } from '../../http/errors/problem.ts';
import { identify } from '../../http/guards/visitor.ts';
import { renderPage } from '../../http/pages/render.ts';
import { bearerToken } from '../../http/request/bearer.ts';
import { formField, isTicked, queryParam } from '../../http/request/input.ts';
import { requestedNext, withNext } from '../../http/request/next.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { hasSecondFactor } from '../../identity/factors/second-factor.ts';
import {
  type HeldLink,
  LINKS,
  type LinkPurpose,
  linkOwner,
  usePasswordLink,
  useSignInLink,
} from '../../identity/links/links.ts';
import { namesProblem, passwordProblem } from '../../identity/passwords/policy.ts';
import { liveTokenCount } from '../../identity/tokens/tokens.ts';
import { isNewcomer } from '../../identity/users/users.ts';
import { securityMail } from '../../mail/messages.ts';
import { finishSignIn } from '../finish.ts';
import { ASK_PATHS } from './ask.ts';

export async function heldLink(services: Services, ctx: Context, purpose: LinkPurpose): Promise<HeldLink | undefined> {
  const token = formField(ctx, 'token') || (queryParam(ctx, 'token') ?? '');
  const owner = await linkOwner(services.db.read, services.clock(), purpose, token);
  return owner && { purpose, token, owner, ip: services.clientOf(ctx.req).ip };
}

export async function showLink(
  services: Services,
  ctx: Context,
  { purpose, token, owner }: HeldLink,
  errors?: { password: string } | { passkey: string },
): Promise<void> {
  const view = purpose === 'sign-in' ? 'sign-in/email/confirm' : 'sign-in/email/password';
  const locals = {
    purpose,
    token,
    errors,
    action: LINKS[purpose].path,
    email: owner.email,
    next: requestedNext(ctx),
    tokenCount: await liveTokenCount(services, owner.id),
    revokeTokens: isTicked(ctx, 'revoke_tokens'),
    offersPasskey: purpose === 'invitation' && !(await hasSecondFactor(services.db.read, owner.id)),
  };
  return renderPage(services, ctx, view, locals, errors ? 400 : 200);
}

function showDeadLink(services: Services, ctx: Context, purpose: LinkPurpose): Promise<void> {
  const askAgain = services.mailer && purpose !== 'invitation' && withNext(ASK_PATHS[purpose], requestedNext(ctx));
  return renderPage(services, ctx, 'sign-in/email/dead', { lasts: LINKS[purpose].lasts, askAgain }, 410);
}

export function refuseDeadLink(services: Services, ctx: Context, purpose: LinkPurpose): Promise<void> {
  services.deferred.refused({ method: 'email', reason: 'dead_link', ip: services.clientOf(ctx.req).ip });
  return showDeadLink(services, ctx, purpose);
}

/** Such a request skips the CSRF check and gets no cookie, so it must not get as far as spending a link. */
export function refuseBearerLink(ctx: Context): void {
  if (bearerToken(ctx.req) !== undefined)
    throw new Problem(403, 'token_not_allowed', 'A request with a Bearer header cannot use a link. Use a browser.');
}

/** The page that a link opens, and the button that spends it. */
export function linkRoutes(router: Routes, services: Services, purpose: LinkPurpose): void {
  const { path } = LINKS[purpose];

  async function setPassword(ctx: Context, link: HeldLink, password: string): Promise<UserRow | undefined> {
    // Barring the assertion of the very browser that holds the link would shut its owner out of Access.
    const here = await identify(services, ctx.req);
    const keptSessionId = here?.method === 'cloudflare' ? here.credentialId : undefined;
    const revokeTokens = isTicked(ctx, 'revoke_tokens');
    const user = await usePasswordLink(services, link, password, { keptSessionId, revokeTokens });
    if (user && !isNewcomer(link.owner)) {
      const what = 'A new password was set for your account with a link, and your other sessions were ended.';
      services.mailer?.send(securityMail(services.settings, user, what));
    }
    return user;
  }

  // Mail scanners open links, so only the POST spends one.
  router.get(path, async (ctx) => {
    const link = await heldLink(services, ctx, purpose);
    await (link ? showLink(services, ctx, link) : showDeadLink(services, ctx, purpose));
  });

  router.post(path, async (ctx) => {
    refuseBearerLink(ctx);
    const link = await heldLink(services, ctx, purpose);
    const password = formField(ctx, 'password');
    const problem =
      link &&
      purpose !== 'sign-in' &&
      (passwordProblem(password) ?? namesProblem(password, link.owner.email, services.settings.name));
    if (problem) return showLink(services, ctx, link, { password: problem });

    const user =
      link && (await (purpose === 'sign-in' ? useSignInLink(services, link) : setPassword(ctx, link, password)));
    if (user) return finishSignIn(services, ctx, { user, method: 'email' }, requestedNext(ctx));
    await refuseDeadLink(services, ctx, purpose);
  });
}
