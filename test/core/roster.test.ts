import test from 'ava';
import fc from 'fast-check';
import { createRoster } from '../../server/core/roster.ts';

test('a roster holds what a Set would, in whatever order its items leave, and however often', (t) => {
  for (const steps of fc.sample(fc.array(fc.option(fc.nat(9), { freq: 2 }), { maxLength: 40, size: 'max' }), {
    seed: 1,
  })) {
    const [roster, expected, leavers] = [createRoster(), new Set(), []];
    for (const leaving of steps) {
      if (leaving === null) {
        expected.add(leavers.length);
        leavers.push(roster.add(leavers.length));
      } else {
        expected.delete(leaving);
        leavers[leaving]?.();
      }
    }
    t.deepEqual([roster.size(), roster.list().sort((a, b) => a - b)], [expected.size, [...expected]]);
  }
});
