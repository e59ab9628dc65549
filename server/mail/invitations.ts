import { isMailedAsWritten } from '../config/emails.ts';
import type { Core } from '../core/core.ts';
import { MINUTE } from '../core/time.ts';
import {
  INVITATION_GAP,
  invitationsAreWaiting,
  settleInvitation,
  takeInvitation,
} from '../identity/links/invitations.ts';
import type { MailFailure } from './failures.ts';
import type { Mailer } from './mailer.ts';
import { linkMail } from './messages.ts';

export interface InvitationSender {
  /** Looks at the queue now. Resolves once the invitation whose turn it is, if any, has been tried. */
  wake(): Promise<void>;
  close(): void;
}

function inWords({ cause, code, responseCode }: MailFailure): { text: string; isFinal: boolean } {
  const text = responseCode
    ? `The mail server answered with the code ${responseCode}.`
    : `The mail server could not be reached (${code ?? 'no reason given'}).`;
  return { text: cause ?? text, isFinal: responseCode >= 500 };
}

export function startInvitationSender(core: Core, mailer: Mailer): InvitationSender {
  let timer: NodeJS.Timeout | undefined;
  let turn = Promise.resolve();
  let closed = false;

  /** Returns how long to wait before looking again. The command line fills the queue too, and wakes nobody. */
  async function sendNext(): Promise<number> {
    if (closed || !(await invitationsAreWaiting(core.db.read))) return MINUTE;
    const taken = await takeInvitation(core);
    if (!taken) return INVITATION_GAP;
    const { user, url } = taken;
    if (isMailedAsWritten(user.email)) {
      const failure = await mailer.sendOnce(linkMail(core.settings, user, 'invitation', url));
      if (!closed) await settleInvitation(core, user.id, failure && inWords(failure));
    } else await settleInvitation(core, user.id, { text: 'Mail would go to another domain.', isFinal: true });
    return INVITATION_GAP;
  }

  function wake(): Promise<void> {
    turn = turn.then(async () => {
      const wait = await sendNext().catch((err: unknown) => {
        if (!closed) core.warnSparingly('invitations', { err }, 'cannot mail the invitations that wait');
        return MINUTE;
      });
      clearTimeout(timer);
      // A timer may fire a moment early, and would then miss its turn.
      if (!closed) timer = setTimeout(wake, wait + 20).unref();
    });
    return turn;
  }

  timer = setTimeout(wake, MINUTE).unref();
  return {
    wake,
    close() {
      closed = true;
      clearTimeout(timer);
    },
  };
}
