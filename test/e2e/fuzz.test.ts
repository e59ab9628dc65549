import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { ENDED, FAILED, FENCED, HUNG, LET_IN } from '../fuzz/invariants.ts';
import { fuzzRound, newTally } from '../fuzz/round.ts';
import { listenOnLoopback } from '../support/loopback.ts';
import { startPostgres } from '../support/postgres.ts';
import { temporaryFolder } from '../support/workspace.ts';

test('a seeded minute of bad input, on both engines, ends nothing, hangs nothing, gets no 500 and lets nobody in', async (t) => {
  const postgres = await startPostgres();
  t.teardown(postgres.close);
  const tally = newTally();
  await fuzzRound(tally, { seed: 2, seconds: 30 });
  await fuzzRound(tally, { seed: 3, seconds: 30, postgresUrl: postgres.url });
  t.deepEqual([...tally.findings.values()], []);
  for (const status of [200, 302, 400, 401, 403]) t.true(tally.statuses[status] > 0, `some reply was a ${status}`);
});

test('the fuzzer notices each broken promise of a server with planted faults, and fences in its calls', async (t) => {
  let calls = 0;
  const unlisted = await listenOnLoopback();
  unlisted.server.on('connection', () => calls++);
  t.teardown(unlisted.close);
  const folder = temporaryFolder(t);
  const faults = join(folder, 'faults.mjs');
  // Each of these paths is one that only the fuzzing itself asks for.
  writeFileSync(
    faults,
    `import { get, Server } from 'node:http';
    const { emit } = Server.prototype;
    Server.prototype.emit = function (event, req, res) {
      if (event !== 'request') return emit.apply(this, arguments);
      if (req.url.startsWith('/auth/verify/nginx')) return res.writeHead(200).end();
      if (req.url.startsWith('/auth/verify/forward')) return res.writeHead(500).end();
      if (req.url.startsWith('/auth/verify/traefik')) get('${unlisted.url}').on('error', () => {});
      if (req.url === '/public/a' && req.method === 'GET') return;
      return emit.apply(this, arguments);
    };`,
  );
  const found = (tally) => new Set([...tally.findings.values()].map(({ invariant }) => invariant));
  const wanted = new Set([HUNG, FAILED, LET_IN, FENCED]);
  const tally = newTally();
  const hasMetHang = () => tally.findings.has(`${HUNG}: no end to /public/a`);
  const until = () => hasMetHang() && [...wanted].every((invariant) => found(tally).has(invariant));
  await fuzzRound(tally, { seed: 4, seconds: 120, patienceMs: 300, preload: [faults], until });
  t.deepEqual([...found(tally)].sort(), [...wanted].sort());
  t.true(hasMetHang());
  t.is(calls, 0);

  const crash = join(folder, 'crash.mjs');
  writeFileSync(
    crash,
    `import { subscribe } from 'node:diagnostics_channel';
    subscribe('http.server.request.start', ({ request }) => {
      if (request.url.startsWith('/auth/verify/')) throw new Error('planted');
    });`,
  );
  const crashed = newTally();
  await fuzzRound(crashed, { seed: 4, seconds: 120, preload: [crash] });
  t.deepEqual(found(crashed), new Set([ENDED]));
});
