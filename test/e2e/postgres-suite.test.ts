import test from 'ava';
import { startPostgres } from '../support/postgres.ts';
import { ROOT, startProcess } from '../support/process.ts';

test('the whole integration suite passes on PostgreSQL', async (t) => {
  t.timeout(30 * 60_000);
  const postgres = await startPostgres();
  t.teardown(postgres.close);

  const env = { TEST_POSTGRES_URL: postgres.url };
  const run = startProcess(t, process.execPath, ['node_modules/ava/entrypoints/cli.mjs', '--tap'], { cwd: ROOT, env });
  const code = await run.exited;

  const failures = [...run.stdout.matchAll(/^not ok \d+ - (.*)\n(?: .*\n)*/gm)];
  for (const [details] of failures) t.log(details);
  t.deepEqual(
    failures.map(([, title]) => title),
    [],
  );
  t.is(code, 0, run.stderr);
  const passed = Number(/^# pass (\d+)$/m.exec(run.stdout)?.[1]);
  t.log(`${passed} passed on PostgreSQL`);
  t.true(passed > 100);
});
