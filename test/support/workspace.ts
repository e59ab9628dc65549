import { randomBytes } from 'node:crypto';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pLimit from 'p-limit';
import { stringify } from 'yaml';

// AVA starts all of a file's tests at once. A few at a time keeps each instance responsive on a small machine.
const turns = pLimit(3);
const turnOf = new WeakMap();

function takeTurn(t) {
  if (!turnOf.has(t)) {
    const ended = new Promise((resolve) => t.teardown(resolve));
    turnOf.set(t, new Promise((started) => turns(() => Promise.all([started(), ended]))));
  }
  return turnOf.get(t);
}

export function temporaryFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'gatehouse-test-'));
  t.teardown(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Makes an empty database on the PostgreSQL server at `serverUrl`, and returns the settings that use it. */
export async function postgresEnv(t, serverUrl) {
  const { default: pg } = await import('pg');
  const run = async (sql) => {
    const client = new pg.Client(serverUrl);
    await client.connect();
    await client.query(sql).finally(() => client.end());
  };
  const url = new URL(serverUrl);
  const name = `test_${randomBytes(8).toString('hex')}`;
  url.pathname = `/${name}`;
  await run(`create database ${name}`);
  t.teardown(() => run(`drop database ${name} with (force)`));
  return {
    DATABASE_URL: url.href,
    JWT_SECRET_KEY: randomBytes(32).toString('hex'),
    ENCRYPTION_KEY: randomBytes(32).toString('hex'),
  };
}

/** The settings of an empty installation: on PostgreSQL when TEST_POSTGRES_URL is set, unless `sqlite` insists. */
export async function freshEnv(t, { instance = undefined, sqlite = false } = {}) {
  await takeTurn(t);
  const folder = temporaryFolder(t);
  const env = { PORT: '0', DATA_DIR: join(folder, 'data'), CONFIG_DIR: join(folder, 'config') };
  mkdirSync(env.CONFIG_DIR);
  if (instance)
    writeFileSync(join(env.CONFIG_DIR, 'instance.yaml'), stringify(instance, { aliasDuplicateObjects: false }));
  const postgres = !sqlite && process.env.TEST_POSTGRES_URL;
  return postgres ? { ...env, ...(await postgresEnv(t, postgres)) } : env;
}
