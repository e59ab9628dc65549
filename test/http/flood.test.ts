import { randomBytes } from 'node:crypto';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import test from 'ava';
import pLimit from 'p-limit';
import { startGate } from '../support/apps.ts';
import { bearer, send } from '../support/browser.ts';
import { AUD, ISSUER } from '../support/edge.ts';
import { PASSWORD, startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';
import { tableNames } from '../support/schema.ts';
import { beginPost, openSocket } from '../support/socket.ts';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

function memoryInUse() {
  // Buffers are freed by the collection after the one that finds them.
  collectGarbage();
  collectGarbage();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

const random = (bytes) => randomBytes(bytes).toString('base64url');
const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');

function junkAssertion(kid) {
  const claims = { iss: ISSUER, aud: [AUD], email: `${random(6)}@example.com`, padding: random(16_000) };
  return { 'cf-access-jwt-assertion': `${encode({ alg: 'RS256', kid })}.${encode(claims)}.${random(256)}` };
}

const rowCounts = async (db) =>
  Object.fromEntries(await Promise.all((await tableNames(db)).map(async (name) => [name, (await db(name)).length])));

// Serial, since the memory is the whole process's.
test.serial('a flood of junk leaves no rows, few fetches and log lines and no memory, and people get in', async (t) => {
  const gate = await startGate(t, { cloudflare: true, env: { LOG_LEVEL: 'info' } });
  const { url, wiki, edge, clock, db, logs, newBrowser, services } = gate;
  clock.freeze();
  await gate.addUser('bob@example.com');
  const junk = [
    [401, () => ({ headers: junkAssertion(random(32)) })],
    [401, () => ({ headers: junkAssertion(edge.keys[0].kid) })],
    [401, () => ({ headers: { cookie: `access_token=${random(1400)}; gatehouse_state=${random(20_000)}` } })],
    [401, () => ({ headers: bearer(`gth_${randomBytes(12).toString('hex')}_${randomBytes(32).toString('hex')}`) })],
    [431, () => ({ headers: { cookie: random(50_000) } })],
  ];
  const atOnce = pLimit(20);
  const flood = (length) =>
    Promise.all(
      Array.from({ length }, (_, n) =>
        atOnce(async () => {
          const [expected, make] = junk[n % junk.length];
          const { headers } = make();
          headers['x-forwarded-for'] = `2001:db8:${n}::1`;
          const { status } = await send(n % 2 ? `${url}/auth/me` : `${wiki}/`, { headers });
          if (status !== expected) t.fail(`Junk of kind ${n % junk.length} was answered ${status}.`);
        }),
      ),
    );
  async function peopleGetIn() {
    t.is(await (await gate.signIn('bob@example.com')).whoAmI(), 'bob@example.com');
    const page = await newBrowser(await edge.headersFor('alice@example.com')).open(`${wiki}/`);
    t.is(page.json.headers['remote-user'], 'alice@example.com');
  }

  await Promise.all([flood(300), peopleGetIn()]);
  await services.deferred.flush();
  const before = { memory: memoryInUse(), rows: await rowCounts(db) };
  // About 45 MB in all.
  await flood(1500);
  const grown = memoryInUse() - before.memory;
  t.true(grown < 5 << 20, `${grown} bytes were kept`);
  await services.deferred.flush();
  t.deepEqual(await rowCounts(db), before.rows);
  t.true(edge.fetches <= 2, `${edge.fetches} fetches`);
  t.true(logs.length <= 10, `${logs.length} log lines`);
  await peopleGetIn();
});

test('hundreds of requests that never finish keep nobody out, and leave few log lines when they go', async (t) => {
  const { url, logs, signedIn, server } = await startGatehouse(t, { env: { LOG_LEVEL: 'info' } });
  const lines = await Promise.all([
    ...Array.from({ length: 100 }, () => openSocket(t, url)),
    ...Array.from({ length: 100 }, () => beginPost(t, url, '/auth/token', ' '.repeat(1000))),
  ]);
  for (const line of lines) line.write('GET /login HTTP/1.1\r\nX-Slow: ');

  t.is(await (await signedIn('bob@example.com')).browser.whoAmI(), 'bob@example.com');
  t.false(lines.some(({ socket }) => socket.destroyed));
  for (const { socket } of lines) socket.resetAndDestroy();
  await server.close();
  t.true(logs.length <= 5, JSON.stringify(logs.slice(0, 7)));
});

test('one address cannot fill the queue of passwords, and its surplus guesses add no rows', async (t) => {
  const { newBrowser, addUser, services, db, clock } = await startGatehouse(t);
  clock.freeze();
  await addUser('bob@example.com');
  const guess = async (from, email, password) =>
    (await newBrowser({ 'x-forwarded-for': from }).api('POST', '/auth/token', { email, password })).status;
  // No guess is judged until the whole flood has arrived, and then at no cost.
  const { verify } = services.hasher;
  let open: () => void;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  services.hasher.verify = (hash, password) => opened.then(() => password === PASSWORD && verify(hash, password));

  const statuses = [];
  const flood = Array.from({ length: 420 }, async (_, n) =>
    statuses.push(await guess('192.0.2.1', `user${n}@example.com`, 'wrong')),
  );
  await eventually(() => statuses.length === 300);
  t.deepEqual(new Set(statuses), new Set([503]));
  const bob = guess('203.0.113.9', 'bob@example.com', PASSWORD);
  open();
  t.is(await bob, 200);
  await Promise.all(flood);
  t.is(statuses.filter((status) => status === 401).length, 100);
  t.is((await db('rate_limits')).length, 201);
});
