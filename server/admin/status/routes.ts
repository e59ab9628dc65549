import type { Settings } from '../../config/settings.ts';
import { counted, relativeTime } from '../../core/text.ts';
import { DAY, HOUR } from '../../core/time.ts';
import { guarded } from '../../http/guards/guards.ts';
import { renderPage } from '../../http/pages/render.ts';
import { methodNames } from '../../http/pages/templates.ts';
import { wording } from '../../http/pages/wording.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import { latestSignIn, type RefusalTotal, refusalsByReason, signInsByDay } from '../../identity/audit/summary.ts';
import { type Access, ASSERTION_HEADER } from '../../sign-in/cloudflare/access.ts';
import { fileSection } from '../apps/reload.ts';
import { reasonInWords } from '../audit/wording.ts';
import { CHART_DAYS, signInChart } from './chart.ts';

/** People's own slips, which say nothing about the server. */
const EVERYDAY_REFUSAL = /^(wrong_|cancelled$|signed_out$)/;

/** Something that keeps people out, or may. */
interface Finding {
  kind: 'error' | 'warning';
  heading: string;
  text: string;
}

async function accessFindings(
  { db, clock }: Services,
  { keys, rejections }: ReturnType<Access['status']>,
): Promise<Finding[]> {
  if (keys.fetchedAt === undefined && !keys.failure && rejections.length === 0) {
    const text =
      'No request has carried one since this server started. If people expect to be signed in, check that they use the address behind Access, and that every proxy on the way passes on the Cf-Access-Jwt-Assertion header.';
    return [{ kind: 'warning', heading: 'No assertion has arrived from Cloudflare Access.', text }];
  }
  const now = clock();
  const [newest] = rejections;
  // An old rejection still matters if Access has signed nobody in since.
  const unresolved = newest && !(await latestSignIn(db.read, newest.lastAt, { method: 'cloudflare' }));
  const findings = rejections
    .filter((rejection) => now - rejection.lastAt < HOUR || (unresolved && rejection === newest))
    .filter(({ reason }) => !(reason === 'keys_unavailable' && keys.failure))
    .map(
      ({ explanation, lastAt }): Finding => ({
        kind: 'error',
        heading: `An assertion was rejected ${relativeTime(lastAt, now)}.`,
        text: explanation,
      }),
    );
  if (!keys.failure) return findings;
  const outlook =
    keys.count > 0
      ? 'The last good keys still serve, until they are 24 hours old.'
      : 'Until a fetch succeeds, Access signs nobody in. Check CF_ACCESS_TEAM, and that this server can reach Cloudflare.';
  const heading = `Cloudflare's keys cannot be fetched: ${keys.failure.cause}.`;
  return [{ kind: keys.count > 0 ? 'warning' : 'error', heading, text: outlook }, ...findings];
}

function refusalFindings(settings: Settings, lastHour: RefusalTotal[]): Finding[] {
  return lastHour
    .filter(({ reason }) => !EVERYDAY_REFUSAL.test(reason))
    .map(({ method, reason, count }) => ({
      kind: 'warning',
      heading: `${methodNames(settings)[method]}: ${counted(count, 'sign-in')} refused in the last hour.`,
      text: `${reasonInWords(reason)}.`,
    }));
}

export function statusRoutes(router: Routes, services: Services, access: Access | undefined): void {
  const { settings, db } = services;

  async function status(ctx: Context): Promise<void> {
    await services.deferred.flush();
    const now = services.clock();
    const firstDay = Math.floor(now / DAY) - CHART_DAYS + 1;
    const seen = access?.status();

    const findings = [
      ...(seen ? await accessFindings(services, seen) : []),
      ...refusalFindings(settings, await refusalsByReason(db.read, now - HOUR)),
      ...settings.warnings.map((text): Finding => ({ kind: 'warning', heading: 'Check the settings.', text })),
    ];
    await renderPage(services, ctx, 'admin/status/status', {
      ...wording(services.clock),
      reasonInWords,
      findings,
      file: services.isServer && fileSection(services),
      latest: await latestSignIn(db.read),
      refusals: await refusalsByReason(db.read, now - DAY),
      chart: signInChart(await signInsByDay(db.read, firstDay * DAY), firstDay),
      access: seen && { ...settings.cloudflare, ...seen, onThisRequest: ASSERTION_HEADER in ctx.headers },
      // Picked one by one, so that no secret is within a template's reach.
      googleIssuer: settings.google?.issuer,
      oidcIssuer: settings.oidc?.issuer,
      mailHost: settings.mail?.host,
      serverUrl: settings.serverUrl,
      allowedDomains: settings.allowedDomains,
      requireSecondFactor: settings.requireSecondFactor,
      engine: db.engine,
      ip: services.clientOf(ctx.req).ip,
      now,
    });
  }

  router.get('/admin/status', guarded(services, 'admin', status));
}
