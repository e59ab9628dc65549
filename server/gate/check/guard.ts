import type { ServerResponse } from 'node:http';
import { toProblem } from '../../http/errors/problem.ts';
import type { Services } from '../../http/services.ts';
import { sendDenial, sendProblem } from '../replies.ts';
import type { AppRequest } from './credentials.ts';
import { type Decide, isPermit, type Outcome } from './decide.ts';
import type { Permit } from './identity-headers.ts';
import type { Visitors } from './visitors.ts';

export interface GateParts {
  services: Services;
  visitors: Visitors;
  decide: Decide;
}

export function sendFailure(services: Services, res: ServerResponse, error: unknown): void {
  try {
    sendProblem(services, res, toProblem(services, error));
  } catch (err) {
    // This is the last resort of handlers and timers, so nobody is left to catch.
    services.log.error({ err }, 'a failure could not be answered');
    res.destroy();
  }
}

/** Decides a request, and either answers its denial or calls `onPermit`. Forward auth and the proxy both go through here. */
export function guard(
  parts: GateParts,
  request: AppRequest,
  res: ServerResponse,
  onPermit: (permit: Permit, res: ServerResponse, request: AppRequest) => void,
  redirectStatus?: 302 | 401,
): void {
  const { services, decide } = parts;
  const { meter } = services;
  // A pipelined request is decided when its turn comes: until then its person may lose access, or leave unnoticed.
  if (!res.socket) {
    const inTurn = async (): Promise<void> => guard(parts, request, res, onPermit, redirectStatus);
    const fail = (error: unknown): void => sendFailure(services, res, error);
    return void res.once('socket', () => process.nextTick(() => inTurn().catch(fail)));
  }
  const started = meter ? performance.now() : 0;
  const count = (decision: string): void =>
    meter?.gateDecision(request.app.name, decision, (performance.now() - started) / 1000);
  const act = (outcome: Outcome): void => {
    count(outcome.decision);
    if (services.log.isLevelEnabled('debug')) {
      services.log.debug({ app: request.app.name, method: request.method, decision: outcome.decision }, 'gate');
    }
    if (isPermit(outcome)) onPermit(outcome, res, request);
    else sendDenial(services, res, request, outcome, redirectStatus);
  };

  const outcome = decide(request);
  if (outcome instanceof Promise) {
    outcome.catch(() => count('error'));
    outcome.then(act).catch((error: unknown) => sendFailure(services, res, error));
  } else act(outcome);
}
