import type { ServerResponse } from 'node:http';
import type { Principal } from '../../core/principal.ts';
import { randomSecret, sameSecret, sha256 } from '../../core/secrets.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../../core/time.ts';
import { cookieLine, readCookie } from '../../http/browser/cookies.ts';
import { Problem } from '../../http/errors/problem.ts';
import { guarded, refuseToken } from '../../http/guards/guards.ts';
import { stepUpPath } from '../../http/paths.ts';
import { queryParam } from '../../http/request/input.ts';
import type { Routes, Services } from '../../http/services.ts';
import { decideAccess } from '../../identity/apps/access.ts';
import { type App, asksForSecondFactor } from '../../identity/apps/app.ts';
import { type AttemptKind, beginAttempt, readAttempt, spendAttempt } from '../../identity/sessions/attempts.ts';
import { loadSession, signSessionJwt } from '../../identity/sessions/jwt.ts';
import { isNavigation } from '../check/clients.ts';
import { type AppRequest, appCookieName, nonceCookieName } from '../check/credentials.ts';
import type { GateParts } from '../check/guard.ts';
import { gateUrl, redirect, returnPath, sendDenial, sendProblem } from '../replies.ts';

// How an app's cookie arrives: start (app's host) → /auth/gate (Gatehouse) → callback → arrive (app's host).

/** Long-lived, so that tabs which open together share one. It names a browser and nobody in it. */
const NONCE_LIFETIME = 30 * DAY;

interface Destination {
  next: string;
  nonceHash: string;
  /** The app has asked for a second factor. */
  stepUp?: boolean;
}

// Both are bound to the app. The browser is told by its nonce, which only the app's host can read.
const STARTED: AttemptKind<Destination> = { purpose: 'app wish', lifetime: HOUR };
const CODE: AttemptKind<Destination & { sessionId: string }> = { purpose: 'app code', lifetime: MINUTE };

type Step = (parts: GateParts, request: AppRequest, query: URLSearchParams, res: ServerResponse) => Promise<void>;

/** Every dead end is a page with a link, so that the gate can never loop. */
function stop({ services }: GateParts, { app }: AppRequest, res: ServerResponse, detail: string, next = '/'): void {
  sendProblem(services, res, new Problem(403, 'hand_off_failed', detail), [
    { label: `Open ${app.title} again`, href: app.url + next },
  ]);
}

export const start: Step = async (parts, request, query, res) => {
  const { services, visitors } = parts;
  const { app, req } = request;
  const next = returnPath(query.get('next'));
  // Any page could otherwise have its readers' browsers fill the table with <img> tags.
  if (!isNavigation(request.method, req.headers)) return sendDenial(services, res, request, { decision: 'sign_in' });
  const visitor = await visitors.identify(request);
  const stepUp = query.has('step_up');
  if (!('decision' in visitor) && !(stepUp && !visitor.hasShownSecondFactor)) {
    const detail = `You are already signed in to ${app.title}. If you keep landing here, its proxy does not pass cookies to the check.`;
    return stop(parts, request, res, detail, next);
  }

  const held = readCookie(req.headers.cookie, nonceCookieName(app));
  const nonce = held && /^[\w-]{43}$/.test(held) ? held : randomSecret();
  const { ip } = services.clientOf(req);
  const destination = await beginAttempt(services, STARTED, {
    binding: app.cookieAudience,
    ip,
    data: { next, nonceHash: sha256(nonce), stepUp },
  });
  const cookie = cookieLine(nonceCookieName(app), nonce, { seconds: NONCE_LIFETIME / SECOND, secure: app.secure });
  redirect(
    res,
    `${services.settings.serverUrl}/auth/gate?${new URLSearchParams({ app: app.name, attempt: destination })}`,
    [cookie],
  );
};

/** Asked on the way in, so that someone who has just signed in is not sent around a second time. */
function mustStepUp(
  services: Services,
  app: App,
  principal: Principal,
  { next, stepUp }: Destination,
  ip: string,
): boolean {
  if (principal.hasShownSecondFactor) return false;
  const question = { now: services.clock(), uri: next, methods: ['GET'], ip, secondFactor: false };
  return (stepUp && asksForSecondFactor(app)) || decideAccess(app, principal, question).reason === 'second_factor';
}

export function handOffRoutes(router: Routes, { services }: GateParts): void {
  router.get(
    '/auth/gate',
    guarded(services, 'viewer', async (ctx, principal) => {
      refuseToken(principal, "be exchanged for an app's cookie");
      const app = services.apps.current.gatedByName(queryParam(ctx, 'app'));
      if (!app) throw new Problem(403, 'unknown_app', 'That is not one of the apps that Gatehouse protects.');
      const destination = await readAttempt(services, STARTED, queryParam(ctx, 'attempt') ?? '', app.cookieAudience);
      if (!destination) return ctx.redirect(gateUrl(app, 'callback'));

      const { ip } = services.clientOf(ctx.req);
      if (mustStepUp(services, app, principal, destination, ip))
        return ctx.redirect(stepUpPath(ctx.originalUrl, app.name));
      const code = await beginAttempt(services, CODE, {
        binding: app.cookieAudience,
        ip,
        data: { ...destination, sessionId: principal.credentialId },
      });
      ctx.redirect(`${gateUrl(app, 'callback')}?code=${code}`);
    }),
  );
}

export const callback: Step = async (parts, request, query, res) => {
  const { services } = parts;
  const { app, req } = request;
  const code = await spendAttempt(services, CODE, query.get('code') ?? '', app.cookieAudience);
  const session = code && (await loadSession(services, { id: code.sessionId }));
  if (!code || !session)
    return stop(parts, request, res, `This sign-in to ${app.title} has expired, or was used already.`);
  if (!sameSecret(sha256(readCookie(req.headers.cookie, nonceCookieName(app)) ?? ''), code.nonceHash)) {
    const detail = `This sign-in was begun in another browser, or this one refuses cookies from ${app.hostname}.`;
    return stop(parts, request, res, detail, code.next);
  }
  const jwt = await signSessionJwt(services, session, app.cookieAudience);
  const seconds = (session.expiresAt - services.clock()) / SECOND;
  const arrival = `${gateUrl(app, 'arrive', code.next)}${code.stepUp ? '&step_up=1' : ''}`;
  redirect(res, arrival, [cookieLine(appCookieName(app), jwt, { seconds, secure: app.secure })]);
};

export const arrive: Step = async (parts, request, query, res) => {
  const { app } = request;
  const next = returnPath(query.get('next'));
  const visitor = query.has('step_up') ? await parts.visitors.identify(request) : undefined;
  if (visitor && !('decision' in visitor) && !visitor.hasShownSecondFactor) {
    const detail = `${app.title} sees you as ${visitor.user.email}, who has shown no second factor. Sign out, and sign in as that person.`;
    return stop(parts, request, res, detail, next);
  }
  if (await parts.visitors.cookieSession(request)) return redirect(res, app.url + next);
  stop(
    parts,
    request,
    res,
    `Your browser did not send back the cookie for ${app.hostname}. Allow cookies there.`,
    next,
  );
};
