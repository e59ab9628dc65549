import { randomBytes, randomUUID } from 'node:crypto';
import { SignJWT } from 'jose';
import { send } from './browser.ts';
import { eventually, listenOnLoopback } from './loopback.ts';
import { nextRsaKeys } from './rsa.ts';

export const TEAM = 'acme';
export const ISSUER = `https://${TEAM}.cloudflareaccess.com`;
export const AUD = '4714c1358e65fe4b408ad6d432a5f878f08194bdb4752441fd56faefa9b2b6f2';

export async function newKey() {
  return { ...nextRsaKeys(), kid: randomBytes(32).toString('hex') };
}

// The edges of one test file start with the same one.
let firstKey: ReturnType<typeof newKey>;

/** A stand-in for Cloudflare's edge: it serves keys in Cloudflare's format and signs assertions in Cloudflare's shape. */
export async function startEdge(now = Date.now) {
  firstKey ??= newKey();
  const server = await listenOnLoopback((req, res) => {
    if (req.url !== '/cdn-cgi/access/certs') return res.writeHead(404).end();
    edge.fetches++;
    if (edge.answer) return edge.answer(res);
    const certs = edge.keys.map(({ kid, publicKey }) => ({
      kid,
      cert: publicKey.export({ type: 'spki', format: 'pem' }),
    }));
    const keys = edge.keys.map(({ kid, publicKey }) => ({
      kid,
      alg: 'RS256',
      use: 'sig',
      ...publicKey.export({ format: 'jwk' }),
    }));
    res.writeHead(200, { 'content-type': 'application/json' });
    res.end(JSON.stringify({ keys, public_cert: certs[0], public_certs: certs }));
  });

  const edge = {
    /** The first one signs. */
    keys: [await firstKey],
    fetches: 0,
    /** Set it to answer the key requests some other way, or not at all. */
    answer: undefined,
    env: { CF_ACCESS_TEAM: TEAM, CF_ACCESS_AUD: AUD, CF_ACCESS_CERTS_URL: `${server.url}/cdn-cgi/access/certs` },
    close: server.close,

    /** A claim set to undefined is left out. */
    assertionFor(email, claims = {}, key = edge.keys[0]) {
      const iat = Math.floor(now() / 1000);
      const identity_nonce = randomBytes(8).toString('hex');
      const usual = { aud: [AUD], email, exp: iat + 3600, iat, nbf: iat, iss: ISSUER, type: 'app', identity_nonce };
      return new SignJWT({ ...usual, sub: randomUUID(), country: 'US', ...claims })
        .setProtectedHeader({ alg: 'RS256', kid: key.kid })
        .sign(key.privateKey);
    },

    async headersFor(email, claims = {}, key = edge.keys[0]) {
      return { 'cf-access-jwt-assertion': await edge.assertionFor(email, claims, key) };
    },

    /** Signs with a new key from now on, and keeps the previous one valid as Cloudflare does. */
    async rotate() {
      edge.keys = [await newKey(), edge.keys[0]];
    },
  };
  return edge;
}

/** On a starved machine a new process may need more than its 3 seconds for the first fetch. It then tries again. */
export function keysAreFetched(url, assertionHeaders) {
  return eventually(async () => (await send(`${url}/auth/me`, { headers: assertionHeaders })).status === 200);
}
