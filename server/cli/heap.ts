import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';

/** It doubles, so it stops at 8 MiB. Smaller, collecting takes a tenth of a busy server's time; larger gains nothing. */
const GROW_YOUNG_GENERATION_BELOW = 6 << 20;
const LOOK_MS = 250;

/**
 * V8 sizes its heap by the machine, and on a large one lets a hundred megabytes of garbage pile up. This changes how
 * soon it collects, and sets no limit. It is for the command only: a host app's heap is its own business.
 */
export function keepHeapSmall(): void {
  setFlagsFromString('--heap-growing-percent=30');
  // Seeing many requests in flight, V8 takes their objects for long-lived. Dead, those then keep all they point to alive.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // --max-semi-space-size would say it outright, but counts only on node's own command line.
  let factor = 1;
  setFlagsFromString(`--semi-space-growth-factor=${factor}`);
  setInterval(() => {
    const young = getHeapSpaceStatistics().find((space) => space.space_name === 'new_space');
    const wanted = young && young.space_used_size + young.space_available_size < GROW_YOUNG_GENERATION_BELOW ? 2 : 1;
    if (wanted !== factor) setFlagsFromString(`--semi-space-growth-factor=${wanted}`);
    factor = wanted;
  }, LOOK_MS).unref();
}
