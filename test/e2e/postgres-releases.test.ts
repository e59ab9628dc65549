import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import test from 'ava';
import pg from 'pg';
import { startPostgres } from '../support/postgres.ts';
import { checkRelease, ENCRYPTION_KEY, FIXTURES, instance, RELEASES } from '../support/releases.ts';
import { freshEnv, postgresEnv } from '../support/workspace.ts';

for (const release of RELEASES) {
  test(`a PostgreSQL database of release ${release} can be served`, async (t) => {
    const postgres = await startPostgres();
    t.teardown(postgres.close);
    const env = { ...(await freshEnv(t, { instance })), ...(await postgresEnv(t, postgres.url)), ENCRYPTION_KEY };
    const client = new pg.Client(env.DATABASE_URL);
    await client.connect();
    const dump = gunzipSync(readFileSync(join(FIXTURES, `${release}.postgres.gz`))).toString();
    await client.query(dump).finally(() => client.end());
    t.is((await checkRelease(t, release, env)).services.db.engine, 'postgres');
  });
}
