import { cpus } from 'node:os';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { startEdge } from '../support/edge.ts';
import { comparisons } from './comparisons.ts';
import { emailOf, install } from './installation.ts';
import { startApp, startBetterAuth, startCaddy, startHaproxy, startNodePeer } from './peers.ts';
import { megabytes, stop } from './processes.ts';

// `npm run bench [-- --rounds N --seconds N --only TEXT --profile FOLDER]`. The method is in docs/performance.md.

const REST_MS = 40_000;

const { values: options } = parseArgs({
  options: {
    rounds: { type: 'string', default: '9' },
    seconds: { type: 'string', default: '2' },
    only: { type: 'string', default: '' },
    profile: { type: 'string' },
  },
});
const [rounds, seconds] = [Number(options.rounds), Number(options.seconds)];
if (![rounds, seconds].every((count) => Number.isInteger(count) && count > 0))
  throw new Error('--rounds and --seconds take a whole number above 0.');

const print = (line) => process.stdout.write(`${line}\n`);
const progress = (line) => process.stderr.write(`${line}\n`);
const shown = (number) => number.toLocaleString('en', { maximumSignificantDigits: 3 });

function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

async function startTimes(installation) {
  const times = [];
  for (let round = 0; round < rounds; round++) {
    const server = await installation.start();
    times.push(server.startMs);
    await stop(server);
  }
  return times;
}

/** Runs the two sides of each comparison one after the other, in turns that swap every round. */
async function measure(all) {
  const results = all.map(() => ({ ours: [], theirs: [] }));
  for (let round = 1; round <= rounds; round++) {
    progress(`Round ${round} of ${rounds}`);
    for (const [index, comparison] of all.entries()) {
      for (const side of round % 2 ? ['theirs', 'ours'] : ['ours', 'theirs']) {
        await comparison[side](comparison.warmUp ?? 1);
        results[index][side].push(await comparison[side](seconds));
      }
      // Attempts that were still queued when the load ended would slow whatever comes next.
      if (comparison.figure === 'p99') await sleep(3000);
    }
  }
  return results;
}

function row({ work, beside, reach, figure = 'rate' }, { ours, theirs }) {
  const ratios = ours.map((result, round) => result[figure] / theirs[round][figure]);
  const [ratio, low, high] = [median(ratios), Math.min(...ratios), Math.max(...ratios)];
  const sides = [ours, theirs].map((results) => shown(median(results.map((result) => result[figure]))));
  const busy = [ours, theirs].map((results) => `${Math.round(100 * median(results.map((result) => result.busy)))}%`);
  const aim = reach ? `${reach}×${ratio < reach ? ', missed' : ''}` : '';
  const cells = [
    work,
    beside,
    ...sides,
    `${ratio.toFixed(2)}× (${low.toFixed(2)}–${high.toFixed(2)})`,
    aim,
    busy.join(', '),
  ];
  return `| ${cells.join(' | ')} |`;
}

progress('Filling the databases and starting the servers');
const [edge, app] = [await startEdge(), await startApp()];
const small = await install(edge, app, { users: 100, sessions: 2000, entries: 100 });
// Before the large database, whose writing would keep the disk busy.
const started = await startTimes(small);
const large = await install(edge, app, { users: 10_000, sessions: 50_000, entries: 1_000_000 });
small.server = await small.start(options.profile ? ['--cpu-prof', `--cpu-prof-dir=${resolve(options.profile)}`] : []);
large.server = await large.start();
const peers = {
  koa: await startNodePeer('koa'),
  node: await startNodePeer('node'),
  hono: await startNodePeer('hono', edge.env),
  betterAuth: await startBetterAuth(emailOf(0)),
  haproxy: await startHaproxy(edge),
  caddy: await startCaddy(app),
};
const idle = megabytes(small.server, 'VmRSS');

// A quiet server gives heap back, and is slower for it. The load should meet one that has.
await sleep(REST_MS);

const assertion = await edge.assertionFor(emailOf(0), { exp: Math.floor(Date.now() / 1000) + 86_400 });
const chosen = comparisons({ small, large, peers, assertion }).filter(({ work, beside }) =>
  `${work} ${beside}`.includes(options.only),
);
const results = await measure(chosen);

print(`${cpus()[0].model}, Node ${process.versions.node}, ${rounds} rounds of ${seconds} s\n`);
print('| Work | Beside | Gatehouse | The other | Ratio (range) | Aim | Core in use |\n|---|---|---|---|---|---|---|');
for (const [index, comparison] of chosen.entries()) print(row(comparison, results[index]));
const peak = Math.max(megabytes(small.server, 'VmHWM'), megabytes(large.server, 'VmHWM'));
print(`\nMemory: ${shown(idle)} MB idle (aim 110), ${shown(peak)} MB at its peak under load (aim 180)`);
print(`Start to first reply: ${shown(median(started))} ms`);
await stop(small.server);
process.exit(0);
