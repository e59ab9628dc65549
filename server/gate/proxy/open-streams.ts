import type { Principal } from '../../core/principal.ts';
import { SECOND } from '../../core/time.ts';
import { mayOpen } from '../../identity/apps/access.ts';
import type { AppRequest } from '../check/credentials.ts';
import type { GateParts } from '../check/guard.ts';

/** A proxied request that is still going on: a download, an event stream or a WebSocket. */
export interface OpenStream {
  request: AppRequest;
  /** Whom the app was told this is. Absent for an anonymous request to a public path. */
  principal: Principal | undefined;
  isWebSocket: boolean;
  end(): void;
}

export interface OpenStreams {
  all: Set<OpenStream>;
  close(): void;
}

/** Checks every open stream again each second, and ends those whose person would no longer get in. */
export function watchOpenStreams({ services, visitors }: GateParts): OpenStreams {
  const all = new Set<OpenStream>();
  const beingChecked = new WeakSet<OpenStream>();

  async function review(stream: OpenStream, admitted: Principal): Promise<void> {
    beingChecked.add(stream);
    try {
      const principal = await visitors.refresh(stream.request, admitted);
      if (!principal || !mayOpen(stream.request.app, principal.user)) stream.end();
    } catch (err) {
      services.warnSparingly('stream', { err }, 'ended an open stream whose person could not be confirmed');
      stream.end();
    }
    beingChecked.delete(stream);
  }

  const timer = setInterval(() => {
    for (const stream of all) if (stream.principal && !beingChecked.has(stream)) void review(stream, stream.principal);
  }, SECOND).unref();
  return { all, close: () => clearInterval(timer) };
}
