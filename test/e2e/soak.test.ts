import test from 'ava';
import { soak } from '../soak/soak.ts';

test('ten seconds of the soak: through edits, revocations and a killed replica, every reply is the right one', async (t) => {
  const { faults, kinds, samples } = await soak(t, { seconds: 10, rate: 40, seed: 1, people: 6 });
  t.deepEqual(faults, []);
  t.true(kinds.token.admitted > 0 && kinds.token.refused > 0);
  t.true(samples[0].values['one: heap MiB'] > 0);
});
