import type { Meter } from '../core/runtime.ts';
import { sameSecret } from '../core/secrets.ts';
import { Problem } from '../http/errors/problem.ts';
import { bearerToken } from '../http/request/bearer.ts';
import type { Routes, Services } from '../http/services.ts';

const GATE_SECONDS = [0.0001, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.5, 2.5];

export interface Metrics {
  meter: Meter;
  routes(router: Routes, services: Services): void;
}

/** Every label comes from a closed set or from the settings: never an address, and nothing that a visitor chooses. */
export async function createMetrics(token: string): Promise<Metrics> {
  const { Counter, Gauge, Histogram, Registry } = await import('prom-client');
  const registry = new Registry();
  const registers = [registry];
  const counter = <Label extends string>(name: string, help: string, ...labelNames: Label[]) =>
    new Counter({ name: `gatehouse_${name}_total`, help, labelNames, registers });

  const signIns = counter('sign_ins', 'Sign-ins, by method and result.', 'method', 'result');
  const rejections = counter('assertions_rejected', 'Access assertions that failed verification.', 'reason');
  const keyFetches = counter('key_fetches', "Fetches of the Cloudflare team's keys.", 'result');
  const lookups = counter('cache_lookups', 'Lookups in the cache of verified credentials.', 'result');
  const decisions = counter('gate_decisions', 'Decisions of the gate.', 'app', 'decision');
  const openId = counter(
    'openid_events',
    'Tokens, refusals, logouts and failures at the OpenID provider.',
    'app',
    'event',
  );
  const latency = new Histogram({
    name: 'gatehouse_gate_duration_seconds',
    help: 'Time that the gate took to decide, without the time of the app.',
    labelNames: ['app'],
    buckets: GATE_SECONDS,
    registers,
  });
  const appCount = new Gauge({
    name: 'gatehouse_apps',
    help: 'Apps in force, and those that are off.',
    labelNames: ['source'],
    registers,
  });
  // Not prom-client's default set, whose monitors run all the time and cannot be stopped.
  const memory = new Gauge({ name: 'process_resident_memory_bytes', help: 'Memory in use.', registers });
  const started = new Gauge({ name: 'process_start_time_seconds', help: 'When the process began.', registers });
  started.set(Math.round(performance.timeOrigin / 1000));
  for (const result of ['ok', 'failed']) keyFetches.inc({ result }, 0);

  // prom-client checks and hashes the labels at each call, so what happens on every request is tallied here first.
  const cache = { hit: 0, miss: 0 };
  const gate = new Map<string, Map<string, number>>();

  function handOverTallies(): void {
    for (const result of ['hit', 'miss'] as const) {
      lookups.inc({ result }, cache[result]);
      cache[result] = 0;
    }
    for (const [app, counts] of gate) for (const [decision, count] of counts) decisions.inc({ app, decision }, count);
    gate.clear();
    memory.set(process.memoryUsage.rss());
  }

  return {
    meter: {
      signIn: (method, result) => signIns.inc({ method, result }),
      assertionRejected: (reason) => rejections.inc({ reason }),
      keyFetch: (result) => keyFetches.inc({ result }),
      openId: (app, event) => openId.inc({ app, event }),
      cacheLookup(hit) {
        if (hit) cache.hit++;
        else cache.miss++;
      },
      gateDecision(app, decision, seconds) {
        const counts = gate.get(app) ?? new Map<string, number>();
        gate.set(app, counts.set(decision, (counts.get(decision) ?? 0) + 1));
        latency.observe({ app }, seconds);
      },
    },
    routes(router, { apps }) {
      router.get('/metrics', async (ctx) => {
        if (!sameSecret(bearerToken(ctx.req) ?? '', token))
          throw new Problem(401, 'unauthenticated', 'Send the value of METRICS_TOKEN as a Bearer token.');
        handOverTallies();
        const { all, off } = apps.current;
        for (const source of ['file', 'panel'])
          appCount.set({ source }, all.filter((app) => app.source === source).length);
        appCount.set({ source: 'off' }, off.length);
        ctx.set('Content-Type', registry.contentType);
        ctx.body = await registry.metrics();
      });
    },
  };
}
