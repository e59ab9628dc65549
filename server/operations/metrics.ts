import type { Routes } from '../http/services.ts';
import type { Meter } from '../identity/types.ts';

export interface Metrics {
  meter?: Meter;
  routes(router: Routes): void;
}

export async function createMetrics(_token: string): Promise<Metrics> {
  return { routes: () => undefined };
}
