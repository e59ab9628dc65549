import { causeOf, isUnavailable, UnavailableError } from './failures.ts';

/** With the 3 seconds that a try may take, whoever has waited longer would not have an answer within 5. */
const PATIENCE_MS = 1500;

export interface Queue {
  run<T>(task: () => Promise<T>): Promise<T>;
  waiting(): number;
}

export interface QueueOptions {
  atOnce: number;
  /** The longest wait for a turn, even in a queue that moves. */
  deadlineMs: number;
  /** Not the instance's clock, which may be set back or forward. */
  elapsedMs?: () => number;
}

interface Waiter {
  since: number;
  timer: NodeJS.Timeout;
  start(): void;
  refuse(error: Error): void;
}

/**
 * A first-come queue for tasks that need the database. When one fails for want of it, those who have stood still behind
 * it are refused too, or each would sit out a timeout of its own in turn. A long queue that moves is left alone.
 */
export function createQueue({ atOnce, deadlineMs, elapsedMs = () => performance.now() }: QueueOptions): Queue {
  const waiters = new Set<Waiter>();
  let running = 0;
  let movedAt = Number.NEGATIVE_INFINITY;

  function remove(waiter: Waiter): Waiter {
    waiters.delete(waiter);
    clearTimeout(waiter.timer);
    return waiter;
  }

  function turn(): Promise<void> {
    return new Promise((start, refuse) => {
      const giveUp = (): void => remove(waiter).refuse(new UnavailableError('no turn in time'));
      const waiter: Waiter = { since: elapsedMs(), timer: setTimeout(giveUp, deadlineMs), start, refuse };
      waiters.add(waiter);
    });
  }

  function refuseStalled(cause: unknown): void {
    const now = elapsedMs();
    for (const waiter of waiters) {
      if (now - Math.max(waiter.since, movedAt) > PATIENCE_MS)
        remove(waiter).refuse(new UnavailableError(causeOf(cause)));
    }
  }

  return {
    waiting: () => waiters.size,
    async run(task) {
      if (running < atOnce) running++;
      else await turn();
      try {
        const result = await task();
        movedAt = elapsedMs();
        return result;
      } catch (error) {
        if (isUnavailable(error)) refuseStalled(error);
        else movedAt = elapsedMs();
        throw error;
      } finally {
        const [next] = waiters;
        if (next) remove(next).start();
        else running--;
      }
    },
  };
}
