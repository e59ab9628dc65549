import { finished } from 'node:stream';
import { rateLimited } from '../../http/errors/problem.ts';
import { renderPage, renderRefusal } from '../../http/pages/render.ts';
import { fieldErrors, formField } from '../../http/request/input.ts';
import { hintedEmail, requestedNext } from '../../http/request/next.ts';
import type { Routes, Services } from '../../http/services.ts';
import { LINKS } from '../../identity/links/links.ts';
import { countLinkRequest, issueRequestedLink, type LinkRequest } from '../../identity/links/requests.ts';
import { lookupEmailField } from '../../identity/users/fields.ts';
import type { Mailer } from '../../mail/mailer.ts';
import { linkMail } from '../../mail/messages.ts';

const VIEW = 'sign-in/email/ask';

export const ASK_PATHS = { 'sign-in': '/login/email', reset: '/login/reset' } as const;

/** The form that asks for a link. */
export function askRoutes(router: Routes, services: Services, mailer: Mailer, purpose: LinkRequest['purpose']): void {
  async function mailLink(request: LinkRequest, next: string | undefined): Promise<void> {
    const link = await issueRequestedLink(services, request);
    if (!link) return;
    // In the link itself, since it may be opened in another browser.
    const url = next === undefined ? link.url : `${link.url}&next=${encodeURIComponent(next)}`;
    mailer.send(linkMail(services.settings, link.user, purpose, url));
  }

  router.get(ASK_PATHS[purpose], (ctx) => {
    const next = requestedNext(ctx);
    return renderPage(services, ctx, VIEW, { purpose, next, email: hintedEmail(next) });
  });

  router.post(ASK_PATHS[purpose], async (ctx) => {
    const locals = { purpose, next: requestedNext(ctx), email: formField(ctx, 'email') };
    const email = lookupEmailField.safeParse(locals.email);
    if (!email.success)
      return renderPage(services, ctx, VIEW, { ...locals, errors: { email: fieldErrors(email.error).form } }, 400);

    const request = { purpose, email: email.data, ip: services.clientOf(ctx.req).ip };
    const counted = await countLinkRequest(services, request);
    if (!counted.ok) {
      const problem = rateLimited(counted, 'requests for mail');
      return renderRefusal(services, ctx, VIEW, locals, { field: 'email', problem });
    }

    // Only once the reply has gone, so that it can neither say nor show by its timing who has an account.
    finished(ctx.res, () => {
      mailLink(request, locals.next).catch((err: unknown) => services.log.error({ err }, 'a link could not be issued'));
    });
    await renderPage(services, ctx, 'sign-in/email/sent', {
      ...locals,
      email: email.data,
      lasts: LINKS[purpose].lasts,
    });
  });
}
