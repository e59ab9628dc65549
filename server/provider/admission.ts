import type { Principal } from '../core/principal.ts';
import { Problem } from '../http/errors/problem.ts';
import { renderErrorPage } from '../http/pages/templates.ts';
import { requestAccessPath } from '../http/paths.ts';
import type { Context, Services } from '../http/services.ts';
import { type AccessQuestion, decideAccess } from '../identity/apps/access.ts';
import type { App } from '../identity/apps/app.ts';

export type Admission = 'admitted' | 'second_factor' | 'network' | 'not_admitted';

/** Decides as the gate does, and records a refusal. Being asked for a second factor is none yet. */
export function admit(
  services: Services,
  ctx: Context,
  app: App,
  principal: Principal,
  where?: Pick<AccessQuestion, 'uri' | 'methods'>,
): Admission {
  const { ip } = services.clientOf(ctx.req);
  const question = { ...where, now: services.clock(), ip, secondFactor: principal.hasShownSecondFactor };
  const decision = decideAccess(app, principal, question);
  if (decision.allowed) return 'admitted';
  if (decision.reason === 'second_factor') return 'second_factor';
  const reason = decision.reason === 'network' ? 'network' : 'not_admitted';
  const { method, user } = principal;
  services.deferred.refused({ action: 'access.denied', method, reason, target: user.email, ip, app: app.name });
  services.meter?.openId(app.name, 'denied');
  return reason;
}

export function showRefusal(services: Services, ctx: Context, app: App, { user }: Principal, why: Admission): void {
  const detail =
    why === 'network'
      ? `${app.title} opens only from certain networks, and ${services.clientOf(ctx.req).ip} is not on one of them. An admin can tell you which.`
      : `You are signed in as ${user.email}, which may not open ${app.title}. An admin can give you access.`;
  const links = [
    ...(why === 'network' ? [] : [{ label: 'Ask for access', href: requestAccessPath(app.name) }]),
    { label: 'Go to the dashboard', href: '/dashboard' },
    { label: 'Sign out', href: '/logout' },
  ];
  ctx.status = 403;
  ctx.type = 'html';
  ctx.body = renderErrorPage(services.templates, new Problem(403, 'forbidden', detail), links);
}
