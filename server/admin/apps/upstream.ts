import { certificatesIn } from '../../config/instance/upstream.ts';
import type { Principal } from '../../core/principal.ts';
import { cleanName } from '../../core/text.ts';
import { redirectWithFlash } from '../../http/browser/state.ts';
import { invalidInput, Problem } from '../../http/errors/problem.ts';
import { guarded } from '../../http/guards/guards.ts';
import { actorOf } from '../../http/guards/visitor.ts';
import { formField } from '../../http/request/input.ts';
import type { Context, Routes, Services } from '../../http/services.ts';
import type { MetCertificate } from '../../http/upstream.ts';
import type { App } from '../../identity/apps/app.ts';
import { appVersionOf, replaceApp } from '../../identity/apps/changes.ts';
import { appPath, editableAppAt } from './shared.ts';

function describeCertificate({ certificate, isTrusted }: MetCertificate, now: number): object {
  const oneLine = (text = ''): string => cleanName(text.replaceAll('\n', ', '));
  const endsAt = new Date(certificate.validTo);
  return {
    isTrusted,
    subject: oneLine(certificate.subject),
    issuer: certificate.issuer === certificate.subject ? 'itself' : oneLine(certificate.issuer),
    names: oneLine(certificate.subjectAltName),
    endsOn: endsAt.toJSON()?.slice(0, 10),
    hasExpired: endsAt.getTime() < now,
    fingerprint: certificate.fingerprint256,
    pem: certificate.toString(),
  };
}

/** The local `upstream` of admin/apps/upstream.njk. It connects to the app, which takes 5 seconds at most. */
export async function upstreamSection(services: Services, app: App): Promise<object> {
  if (!app.upstream) return {};
  const { probeUpstream } = await import('../../http/upstream.ts');
  const { met, ...probe } = await probeUpstream(app, app.upstream);
  return {
    ...probe,
    address: app.upstream,
    certificate: met && describeCertificate(met, services.clock()),
    replacesOne: app.upstream_certificate !== undefined,
    editPath: app.source === 'panel' && `${appPath(app)}/edit`,
    trust: app.source === 'panel' && { action: `${appPath(app)}/trust`, version: appVersionOf(app.settings) },
  };
}

export function upstreamRoutes(router: Routes, services: Services): void {
  /** The form carries the certificate that the page showed. What answers by now is not asked: it may be another. */
  async function trust(ctx: Context, principal: Principal): Promise<void> {
    const app = await editableAppAt(services, ctx, principal);
    const [certificate, another] = certificatesIn(formField(ctx, 'certificate'));
    if (!certificate || another) throw invalidInput("That is not one certificate. Open the app's page again.");

    const changed = new Problem(409, 'changed_meanwhile', 'The app has changed since its page was opened. Look again.');
    if (!app.upstream?.startsWith('https:')) throw changed;
    const settings = { ...app.settings, upstream_certificate: certificate.toString() };
    const version = formField(ctx, 'version');
    if (version !== appVersionOf(app.settings)) throw changed;
    const outcome = await replaceApp(services, actorOf(services, ctx.req, principal), settings, version);
    if (!outcome.ok) throw changed;
    redirectWithFlash(ctx, appPath(app), 'The certificate is trusted, for this app alone.');
  }

  router.post('/admin/apps/:name/trust', guarded(services, 'admin', trust));
}
