import { Console } from 'node:console';
import { parseArgs } from 'node:util';
import { withTeardown } from '../support/scope.ts';
import { stillGrowing, trends } from './samples.ts';
import { soak } from './soak.ts';

/** Caches and short-lived rows take this long to fill, and the verdict compares the middle of a run with its end. */
const MINUTES_TO_LEVEL = 12;

const out = new Console(process.stdout, process.stderr);

const { values } = parseArgs({
  options: {
    minutes: { type: 'string', default: '15' },
    rate: { type: 'string', default: '40' },
    seed: { type: 'string', default: '1' },
  },
});
const [minutes, rate] = [Number(values.minutes), Number(values.rate)];
if (!(minutes > 0 && minutes <= 1200 && rate > 0 && rate <= 1000)) {
  out.error('--minutes takes a number up to 1200, and --rate up to 1000, like: npm run soak -- --minutes 5');
  process.exit(2);
}

let shown = 0;
function onSample({ kinds, faults }, number) {
  for (const fault of faults.slice(shown)) out.log(`FAULT: ${fault}`);
  shown = faults.length;
  const replies = Object.values(kinds)
    .flatMap(Object.values)
    .reduce((sum, count) => sum + count, 0);
  if (number % 5 === 0) out.log(`${replies} replies checked, ${faults.length} faults`);
}

const { kinds, changes, faults, samples } = await withTeardown((t) =>
  soak(t, { seconds: minutes * 60, rate, seed: values.seed, onSample }),
);
out.log('\nReplies, by what the ledger expected:');
out.table(kinds);
out.log(changes, '\n\nThe median of each fifth of the run:');
const rounded = (value) => (value === undefined ? '' : Math.round(value * 10) / 10);
out.table(Object.fromEntries(Object.entries(trends(samples)).map(([name, fifths]) => [name, fifths.map(rounded)])));
if (minutes >= MINUTES_TO_LEVEL) faults.push(...stillGrowing(samples));
else out.log(`Growth is judged only in a run of ${MINUTES_TO_LEVEL} minutes or more.`);
out.log([`${faults.length} faults`, ...faults.slice(0, 50)].join('\n'));
process.exitCode = faults.length > 0 ? 1 : 0;
