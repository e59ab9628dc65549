import { createRoster, type Roster } from '../../core/roster.ts';
import { SECOND } from '../../core/time.ts';
import { isAdmitted } from '../../identity/apps/access.ts';
import { isListedPreflight } from '../check/cors.ts';
import type { AppRequest } from '../check/credentials.ts';
import type { GateParts } from '../check/guard.ts';
import { type Permit, PREFLIGHT } from '../check/identity-headers.ts';
import { accessFor } from '../check/question.ts';

/** A proxied request that is still going on: a download, an event stream or a WebSocket. */
export interface OpenStream {
  request: AppRequest;
  permit: Permit;
  /** A WebSocket, or an event stream that a GET opened. One that answers a POST is a request in flight. */
  isEndless: boolean;
  end(): void;
}

export interface OpenStreams {
  all: Roster<OpenStream>;
  close(): void;
}

/** Checks every open stream again each second, and ends those whose person would no longer get in. */
export function watchOpenStreams({ services, visitors }: GateParts): OpenStreams {
  const all = createRoster<OpenStream>();
  const beingChecked = new WeakSet<OpenStream>();

  async function mayGoOn({ request: opened, permit }: OpenStream): Promise<boolean> {
    const app = services.apps.current.gatedByName(opened.app.name);
    if (app?.cookieAudience !== opened.app.cookieAudience || app.upstream !== opened.app.upstream) return false;
    const request = { ...opened, app };
    if (permit === PREFLIGHT) return isListedPreflight(services, request);
    const access = accessFor(
      services,
      request,
      permit.principal && (await visitors.refresh(request, permit.principal)),
    );
    // The app goes on believing what it was told when the stream opened.
    return permit.decision === 'allowed' ? isAdmitted(access) : access.allowed;
  }

  async function review(stream: OpenStream): Promise<void> {
    beingChecked.add(stream);
    try {
      if (!(await mayGoOn(stream))) stream.end();
    } catch (err) {
      services.warnSparingly('stream', { err }, 'ended an open stream whose person could not be confirmed');
      stream.end();
    }
    beingChecked.delete(stream);
  }

  const timer = setInterval(() => {
    for (const stream of all.list()) if (!beingChecked.has(stream)) void review(stream);
  }, SECOND).unref();
  return { all, close: () => clearInterval(timer) };
}
