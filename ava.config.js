import { execFileSync } from 'node:child_process';

// Compiled once, here, so that no run sees stale code. A loader would cost each test file a second of its own.
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--project', 'test'], { stdio: 'inherit' });

export default {
  files: ['test/**/*.test.ts', '!test/e2e/**'],
  typescript: { rewritePaths: { 'test/': 'build/test/' }, compile: false },
  // Each process lives for seconds, which is too short for V8's optimiser to pay for itself.
  nodeArguments: ['--no-opt'],
  workerThreads: false,
  timeout: '3m',
};
