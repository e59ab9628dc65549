import { randomInt } from 'node:crypto';
import { inspect, parseArgs } from 'node:util';
import { startPostgres } from '../support/postgres.ts';
import { withTeardown } from '../support/scope.ts';
import { fuzzRound, newTally } from './round.ts';

const ROUND_SECONDS = 45;

const print = (text) => process.stdout.write(`${text}\n`);

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '900' },
    seed: { type: 'string', default: String(randomInt(1e9)) },
    postgres: { type: 'boolean', default: false },
  },
});
if (!/^[1-9]\d*$/.test(values.seconds) || !/^\d+$/.test(values.seed)) {
  print('--seconds and --seed take whole numbers, like: npm run fuzz -- --seconds 60 --seed 7');
  process.exit(2);
}

const tally = newTally();
await withTeardown(async (t) => {
  const postgres = values.postgres ? await startPostgres() : undefined;
  t.teardown(() => postgres?.close());
  const deadline = Date.now() + Number(values.seconds) * 1000;
  for (let seed = Number(values.seed); Date.now() < deadline; seed++) {
    const known = tally.findings.size;
    const postgresUrl = seed % 2 === 1 ? postgres?.url : undefined;
    await fuzzRound(tally, { seed, postgresUrl, seconds: Math.min(ROUND_SECONDS, (deadline - Date.now()) / 1000) });
    print(`Seed ${seed} on ${postgresUrl ? 'PostgreSQL' : 'SQLite'}: ${tally.requests} requests so far`);
    for (const { invariant, what, evidence } of [...tally.findings.values()].slice(known))
      print(`\nFOUND: ${invariant}: ${what}\n${evidence}\n`);
  }
});
print(`Moves: ${inspect(tally.moves)}\nReplies: ${inspect(tally.statuses)}`);
print(
  `${tally.requests} requests, ${tally.asked.size} of ${tally.routes.size} routes, ${tally.findings.size} findings`,
);
process.exitCode = tally.findings.size > 0 ? 1 : 0;
