// One stack for the process, so that an interrupt undoes inner scopes before outer ones.
const steps = [];

async function tearDownTo(depth) {
  while (steps.length > depth) await steps.pop()();
}

function interrupt() {
  void tearDownTo(0).finally(() => process.exit(130));
}

/** Runs `work` with what the stand-ins need of a test, for a program that is not one. Scopes may nest, but not overlap. */
export async function withTeardown(work) {
  const depth = steps.length;
  if (depth === 0) process.once('SIGINT', interrupt).once('SIGTERM', interrupt);
  try {
    return await work({ teardown: (step) => steps.push(step) });
  } finally {
    await tearDownTo(depth);
    if (depth === 0) process.off('SIGINT', interrupt).off('SIGTERM', interrupt);
  }
}
