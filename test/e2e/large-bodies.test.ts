import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { Readable } from 'node:stream';
import { json } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import { startUpstream } from '../support/apps.ts';
import { send } from '../support/browser.ts';
import { startServerProcess } from '../support/process.ts';
import { freshEnv } from '../support/workspace.ts';

const MEBIBYTE = randomBytes(1 << 20);
const gibibyte = () => Readable.from(Array(1024).fill(MEBIBYTE));

/** Starts late, so that a proxy without back-pressure would have to hold what the other side goes on sending. */
async function hashSlowly(stream) {
  await sleep(2000);
  const hash = createHash('sha256');
  for await (const chunk of stream) hash.update(chunk);
  return hash.digest('hex');
}

function megabytes({ pid }, figure) {
  return (Number(new RegExp(`${figure}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024) / 1e6;
}

test("a 1 GiB upload and download through the proxy add less than 100 MB to the server's memory", async (t) => {
  const upstream = await startUpstream(t, {
    '/up': async (req, res) => res.end(JSON.stringify(await hashSlowly(req))),
    '/down': (_req, res) => pipeline(gibibyte(), res),
  });
  const apps = [{ name: 'files', url: 'http://files.test', upstream: upstream.url, public: ['/'] }];
  const server = await startServerProcess(t, await freshEnv(t, { instance: { apps } }));
  const { port } = new URL(server.url);
  const open = (method, path) => request({ host: '127.0.0.1', port, method, path, headers: { host: 'files.test' } });
  const expected = await hashSlowly(gibibyte());
  t.is((await send('http://files.test/', { port })).status, 200);
  const before = megabytes(server.child, 'VmRSS');

  const upload = open('PUT', '/up');
  const [[uploaded]] = await Promise.all([once(upload, 'response'), pipeline(gibibyte(), upload)]);
  t.is(await json(uploaded), expected);
  const [download] = await once(open('GET', '/down').end(), 'response');
  t.is(await hashSlowly(download), expected);

  const added = megabytes(server.child, 'VmHWM') - before;
  t.log(`added ${Math.round(added)} MB`);
  t.true(added < 100);
});
