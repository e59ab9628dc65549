export default {
  files: ['test/e2e/*.test.ts'],
  extensions: { ts: 'module' },
  nodeArguments: ['--import=tsx'],
  workerThreads: false,
  // Each of these starts browsers and servers of its own.
  serial: true,
  timeout: '20m',
};
