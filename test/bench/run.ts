import { cpus } from 'node:os';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { send } from '../support/browser.ts';
import { startEdge } from '../support/edge.ts';
import { checkReplyOf, comparisons } from './comparisons.ts';
import { CLIENT, emailOf, install, startEmpty } from './installation.ts';
import { startApp, startBetterAuth, startCaddy, startHaproxy, startNodePeer, startPlainProvider } from './peers.ts';
import { megabytes, stop } from './processes.ts';

// `npm run bench [-- --rounds N --seconds N --only TEXT --profile FOLDER --baseline FOLDER --by-cpu]`. The method is in docs/performance.md.

const REST_MS = 40_000;

const { values: options } = parseArgs({
  options: {
    rounds: { type: 'string', default: '9' },
    seconds: { type: 'string', default: '2' },
    only: { type: 'string', default: '' },
    profile: { type: 'string' },
    baseline: { type: 'string' },
    'by-cpu': { type: 'boolean' },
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

function row({ work, beside, reach, figure = options['by-cpu'] ? 'perCpuSecond' : 'rate' }, { ours, theirs }) {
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
const few = { users: 100, sessions: 2000, entries: 100 };
const small = await install(edge, app, few);
// Before the large database, whose writing would keep the disk busy.
const started = await startTimes(small);
const many = { others: 199, rules: 20 };
const crowded = await install(edge, app, { ...few, ...many });
const provider = await install(edge, app, { ...few, openId: true });
const large = await install(edge, app, { users: 10_000, sessions: 50_000, entries: 1_000_000, ...many });
const profiled = (name) =>
  options.profile
    ? ['--cpu-prof', `--cpu-prof-dir=${resolve(options.profile)}`, `--cpu-prof-name=${name}.cpuprofile`]
    : [];
for (const [name, installation] of Object.entries({ small, crowded, provider, large }))
  installation.server = await installation.start(profiled(name));
const empty = await startEmpty(edge, undefined, profiled('empty'));
const ourServers = [empty, ...[small, crowded, provider, large].map(({ server }) => server)];
const peers = {
  koa: await startNodePeer('koa'),
  node: await startNodePeer('node'),
  sameReply: await startNodePeer('node', { HEADERS: JSON.stringify(await checkReplyOf(crowded)) }),
  hono: await startNodePeer('hono', edge.env),
  betterAuth: await startBetterAuth(emailOf(0)),
  haproxy: await startHaproxy(edge),
  caddy: await startCaddy(app),
  provider: await startPlainProvider(CLIENT, emailOf(0)),
  baseline: options.baseline && (await startEmpty(edge, resolve(options.baseline))),
};

// A quiet server gives heap back, and is slower for it. The load should meet one that has.
await send(`http://localhost:${provider.server.port}/.well-known/openid-configuration`);
const memoryNow = () => [small, provider].map(({ server }) => shown(megabytes(server, 'VmRSS')));
const fresh = memoryNow();
await sleep(REST_MS);
const idle = memoryNow();

const assertion = await edge.assertionFor(emailOf(0), { exp: Math.floor(Date.now() / 1000) + 86_400 });
const chosen = comparisons({ edge, small, crowded, large, provider, empty, peers, assertion }).filter(
  ({ work, beside }) => new RegExp(options.only).test(`${work} ${beside}`),
);
const results = await measure(chosen);

print(`${cpus()[0].model}, Node ${process.versions.node}, ${rounds} rounds of ${seconds} s\n`);
print('| Work | Beside | Gatehouse | The other | Ratio (range) | Aim | Core in use |\n|---|---|---|---|---|---|---|');
for (const [index, comparison] of chosen.entries()) print(row(comparison, results[index]));
const peaks = ourServers.map((server) => shown(megabytes(server, 'VmHWM')));
print(
  `\nMemory in MB, just started and idle: ${fresh[0]} and ${idle[0]} (aim 100); with the provider ${fresh[1]} and ${idle[1]} (aim 120)`,
);
print(`At each server's peak under load: ${peaks.join(', ')} (aim 190)`);
print(`Start to first reply: ${shown(median(started))} ms`);
await Promise.all(ourServers.map(stop));
process.exit(0);
