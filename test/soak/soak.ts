import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { createRandom } from '../support/random.ts';
import { startCluster } from './cluster.ts';
import { sample } from './samples.ts';
import { createTraffic } from './traffic.ts';

/** With a change every 3 seconds, each person's turn comes about once a minute. */
const PEOPLE = 18;
const CHANGE_MS = 3000;
const EDIT_MS = 5000;
const SAMPLES = 60;

/** Runs the traffic for `seconds` at `rate` visits a second. A quarter of the way in, one replica is killed and replaced. */
export async function soak(t, { seconds, rate, seed, people = PEOPLE, onSample = () => undefined }) {
  const tally = { kinds: {}, changes: {}, faults: [], samples: [] };
  const cluster = await startCluster(t);
  const traffic = await createTraffic(cluster, createRandom(seed), tally, people);
  const deadline = performance.now() + seconds * 1000;
  const fault = (error) => tally.faults.push(error.message);

  /** Starts `work` on schedule, however long the last one takes, so a slow server gets no less of it. */
  async function every(milliseconds, work, underWay = new Set()) {
    for (let next = performance.now(); next < deadline; next += milliseconds) {
      await sleep(Math.max(0, next - performance.now()));
      const done = (async () => work())()
        .catch(fault)
        .finally(() => underWay.delete(done));
      underWay.add(done);
    }
    await Promise.all(underWay);
  }

  // Visits go on through the kill. Changes wait, since one that was cut off would leave unknown who may come in.
  const changing = new Set();
  let isKilling = false;
  const oneAtATime = pLimit(1);
  async function killAndRestart() {
    await sleep(seconds * 250);
    isKilling = true;
    await Promise.all(changing);
    await cluster.kill();
    isKilling = false;
    await cluster.restart();
  }

  await Promise.all([
    every(1000 / rate, traffic.visit),
    every(CHANGE_MS, () => isKilling || traffic.changeSomeone(), changing),
    every(EDIT_MS, () => isKilling || oneAtATime(traffic.editApp), changing),
    every(
      Math.max(2000, (seconds * 1000) / SAMPLES),
      async () => isKilling || onSample(tally, tally.samples.push(await sample(cluster))),
      changing,
    ),
    killAndRestart(),
  ]);

  for (const { name, child, killed, stderr } of cluster.replicas) {
    if (!killed && (child.exitCode ?? child.signalCode) !== null) tally.faults.push(`The replica "${name}" ended.`);
    tally.faults.push(...stderr.split('\n').filter((line) => line.includes('"level":"error"')));
  }
  tally.changes['logouts delivered'] = cluster.receiver.taken.length;
  return tally;
}
