import { redirectWithFlash } from '../http/browser/state.ts';
import { notFound } from '../http/errors/problem.ts';
import { confirmedRoute } from '../http/pages/confirm.ts';
import { browserName, endedInWords } from '../http/pages/wording.ts';
import { isTicked } from '../http/request/input.ts';
import type { Routes, Services } from '../http/services.ts';
import { liveSessions } from '../identity/sessions/sessions.ts';
import { revokeSessions } from '../identity/sessions/sign-out.ts';
import { liveTokenCount } from '../identity/tokens/tokens.ts';

const back = '/account';
const GONE = 'That session has already ended.';

export function ownSessionRoutes(router: Routes, services: Services): void {
  confirmedRoute(router, services, 'viewer', '/account/sessions/end-others', async (ctx, { user, credentialId }) => ({
    heading: 'End all your other sessions?',
    paragraphs: ['You stay signed in here. Every other browser has to sign in again.'],
    tokens: { count: await liveTokenCount(services, user.id), whose: 'your' },
    button: 'End other sessions',
    back,
    async proceed(actor) {
      const revokeTokens = isTicked(ctx, 'revoke_tokens');
      const outcome = await revokeSessions(services, actor, user.id, { except: credentialId }, { revokeTokens });
      if (!outcome.ok) throw notFound(GONE);
      redirectWithFlash(ctx, back, endedInWords(outcome, 'other session'));
    },
  }));

  confirmedRoute(router, services, 'viewer', '/account/sessions/:id/end', async (ctx, { user }) => {
    const match = { id: ctx.params.id, user_id: user.id };
    const [session] = await liveSessions(services.db.read, services.clock(), match);
    if (!session) throw notFound(GONE);
    return {
      heading: 'End this session?',
      paragraphs: [
        `${browserName(session.user_agent)}, which signed in from ${session.address}, is signed out here and at every app.`,
      ],
      button: 'End session',
      back,
      async proceed(actor) {
        if (!(await revokeSessions(services, actor, user.id, { only: session.id })).ok) throw notFound(GONE);
        redirectWithFlash(ctx, back, 'That session has ended.');
      },
    };
  });
}
