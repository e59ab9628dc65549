import { redirectWithFlash } from '../http/browser/state.ts';
import { notFound } from '../http/errors/problem.ts';
import { confirmedRoute } from '../http/pages/confirm.ts';
import { browserName } from '../http/pages/wording.ts';
import type { Routes, Services } from '../http/services.ts';
import { findSignIn, listSignIns, type SignIn, signOutOfApp } from '../identity/openid/sign-ins.ts';

const back = '/account';
const GONE = 'That sign-in has already ended.';

/** Where the OpenID provider has signed someone in: the local `appSignIns` of account/apps.njk. */
export async function ownSignIns(
  { db, clock, apps, isServer }: Services,
  userId: string,
): Promise<(SignIn & { title: string })[]> {
  const signIns = isServer ? await listSignIns(db.read, clock(), userId) : [];
  return signIns.map((signIn) => ({ ...signIn, title: apps.current.byName(signIn.app)?.title ?? signIn.app }));
}

export function ownSignInRoutes(router: Routes, services: Services): void {
  confirmedRoute(router, services, 'viewer', '/account/apps/:id/end', async (ctx, { user }) => {
    const signIn = await findSignIn(services.db.read, user.id, ctx.params.id ?? '');
    if (!signIn) throw notFound(GONE);
    const app = services.apps.current.byName(signIn.app);
    const title = app?.title ?? signIn.app;
    return {
      heading: `End this sign-in to ${title}?`,
      paragraphs: [
        `It began in ${browserName(signIn.user_agent)}, from ${signIn.address}. Its tokens stop working at once.`,
        app?.oidc?.backchannel_logout_uri
          ? `${title} is told to sign you out.`
          : `${title} cannot be told, and may keep a session of its own. Sign out there too, if you can.`,
      ],
      button: 'End sign-in',
      back,
      async proceed(actor) {
        if (!(await signOutOfApp(services, actor, user.id, signIn.id)).ok) throw notFound(GONE);
        redirectWithFlash(ctx, back, `That sign-in to ${title} has ended.`);
      },
    };
  });
}
