import { createHash } from 'node:crypto';

/** The same seed gives the same choices, on any machine. */
export function createRandom(seed) {
  let [block, used] = [createHash('sha512').update(String(seed)).digest(), 0];
  function fraction() {
    if (used === block.length) [block, used] = [createHash('sha512').update(block).digest(), 0];
    used += 4;
    return block.readUInt32BE(used - 4) / 2 ** 32;
  }
  const random = {
    below: (limit) => Math.floor(fraction() * limit),
    chance: (probability) => fraction() < probability,
    pick: (choices) => choices[random.below(choices.length)],
    /** Calls one of the functions. */
    either: (...choices) => random.pick(choices)(),
    /** Up to `most` results of `make`. */
    some: (most, make) => Array.from({ length: random.below(most + 1) }, make),
    bytes: (most) => Buffer.from(random.some(most, () => random.below(256))),
    word: () => `w${random.below(36 ** 6).toString(36)}`,
    /** A key of `weights`, as often as its value says. */
    weighted: (weights) => random.pick(Object.entries(weights).flatMap(([key, weight]) => Array(weight).fill(key))),
  };
  return random;
}
