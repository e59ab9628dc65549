// What wrk cannot send: requests that depend on a reply, or that must each be sent once.
// Reads its job as JSON from a file, checks every reply, and prints how many journeys it made in what time.
import { readFileSync } from 'node:fs';
import { Pool } from 'undici';

const job = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const pool = new Pool(`http://localhost:${job.port}`, { connect: { host: '127.0.0.1' } });

async function call(status, path, headers, body) {
  const reply = await pool.request({ method: body ? 'POST' : 'GET', path, headers, body });
  const text = await reply.body.text();
  if (reply.statusCode !== status) throw new Error(`${path} answered ${reply.statusCode}: ${text}`);
  return status === 200 ? JSON.parse(text) : reply.headers;
}

function expect(found, email) {
  if (found.email !== email) throw new Error(`${JSON.stringify(found)} is not ${email}`);
}

async function signIn({ client, cookie, email }) {
  const asked = {
    client_id: client.id,
    redirect_uri: client.callback,
    response_type: 'code',
    scope: 'openid email profile',
  };
  const { location } = await call(303, `/oauth/authorize?${new URLSearchParams(asked)}`, { cookie });
  const code = new URL(location).searchParams.get('code');
  const headers = {
    authorization: `Basic ${btoa(`${client.id}:${client.secret}`)}`,
    'content-type': 'application/x-www-form-urlencoded',
  };
  const exchange = new URLSearchParams({ grant_type: 'authorization_code', code, redirect_uri: client.callback });
  const tokens = await call(200, '/connect/token', headers, exchange.toString());
  expect(await call(200, '/connect/userinfo', { authorization: `Bearer ${tokens.access_token}` }), email);
}

const began = performance.now();
let replies = 0;
if (job.arrivals) {
  const arrive = async () => {
    for (let next = job.arrivals.pop(); next; next = job.arrivals.pop(), replies++)
      expect(await call(200, '/auth/me', { 'cf-access-jwt-assertion': next.assertion }), next.email);
  };
  await Promise.all(Array.from({ length: job.atOnce }, arrive));
} else {
  for (; performance.now() - began < job.seconds * 1000; replies++) await signIn(job);
}
process.stdout.write(`${JSON.stringify({ replies, seconds: (performance.now() - began) / 1000, failed: 0 })}\n`);
await pool.close();
