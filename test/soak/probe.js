// Loaded into each replica before its own code. On SIGUSR2 it collects the garbage, and prints what is left.
process.on('SIGUSR2', () => {
  const { rss } = process.memoryUsage();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  const handles = process.getActiveResourcesInfo().length;
  process.stdout.write(`PROBE ${JSON.stringify({ rss, heap: heapUsed + external, handles })}\n`);
});
