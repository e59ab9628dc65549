import type { UserRow } from '../../db/tables.ts';
import { Problem } from '../../http/errors/problem.ts';
import { identify } from '../../http/guards/visitor.ts';
import { renderPage } from '../../http/pages/render.ts';
import { bearerToken } from '../../http/request/bearer.ts';
import { formField, isTicked, queryParam } from '../../http/request/input.ts';
import { requestedNext, withNext } from '../../http/request/next.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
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

/** The page that a link opens, and the button that spends it. */
export function linkRoutes(router: Routes, services: Services, purpose: LinkPurpose): void {
  const { path, lasts } = LINKS[purpose];

  async function heldLink(ctx: Context): Promise<HeldLink | undefined> {
    const token = formField(ctx, 'token') || (queryParam(ctx, 'token') ?? '');
    const owner = await linkOwner(services.db.read, services.clock(), purpose, token);
    return owner && { purpose, token, owner, ip: services.clientOf(ctx.req).ip };
  }

  async function showLink(ctx: Context, { token, owner }: HeldLink, error?: string): Promise<void> {
    const view = purpose === 'sign-in' ? 'sign-in/email/confirm' : 'sign-in/email/password';
    const tokens = {
      tokenCount: await liveTokenCount(services, owner.id),
      revokeTokens: isTicked(ctx, 'revoke_tokens'),
    };
    const locals = { ...tokens, purpose, token, email: owner.email, next: requestedNext(ctx), error };
    return renderPage(services, ctx, view, locals, error ? 400 : 200);
  }

  function showDeadLink(ctx: Context): Promise<void> {
    const askAgain = services.mailer && purpose !== 'invitation' && withNext(ASK_PATHS[purpose], requestedNext(ctx));
    return renderPage(services, ctx, 'sign-in/email/dead', { lasts, askAgain }, 410);
  }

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
    const link = await heldLink(ctx);
    await (link ? showLink(ctx, link) : showDeadLink(ctx));
  });

  router.post(path, async (ctx) => {
    // Such a request skips the CSRF check and gets no cookie, so it must not get as far as spending the link.
    if (bearerToken(ctx.req) !== undefined)
      throw new Problem(403, 'token_not_allowed', 'A request with a Bearer header cannot use a link. Use a browser.');
    const link = await heldLink(ctx);
    const password = formField(ctx, 'password');
    const problem =
      link &&
      purpose !== 'sign-in' &&
      (passwordProblem(password) ?? namesProblem(password, link.owner.email, services.settings.name));
    if (problem) return showLink(ctx, link, problem);

    const user =
      link && (await (purpose === 'sign-in' ? useSignInLink(services, link) : setPassword(ctx, link, password)));
    if (user) return finishSignIn(services, ctx, { user, method: 'email' }, requestedNext(ctx));
    services.deferred.refused({ method: 'email', reason: 'dead_link', ip: services.clientOf(ctx.req).ip });
    await showDeadLink(ctx);
  });
}
