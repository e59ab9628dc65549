import type { JWTPayload, ProtectedHeaderParameters } from 'jose';
import { decodeProtectedHeader } from 'jose/decode/protected_header';
import { compactVerify } from 'jose/jws/compact/verify';
import { decodeJwt } from 'jose/jwt/decode';
import { normalizeEmail } from '../../config/emails.ts';
import { sha256 } from '../../core/secrets.ts';
import { counted } from '../../core/text.ts';
import { MINUTE, SECOND } from '../../core/time.ts';
import type { Assertion } from '../../identity/sessions/cloudflare.ts';
import type { TeamKeys } from './keys.ts';

const MAX_ASSERTION_LENGTH = 32 * 1024;
const CLOCK_LEEWAY = 5 * MINUTE;
const LATEST_TIME = 8.64e15;

/** The one set of reasons that the log, the metrics, the status page and `doctor` share. */
export type RejectionReason =
  | 'too_large'
  | 'malformed'
  | 'wrong_algorithm'
  | 'wrong_issuer'
  | 'unknown_key'
  | 'keys_unavailable'
  | 'bad_signature'
  | 'missing_claim'
  | 'wrong_audience'
  | 'wrong_type'
  | 'expired'
  | 'not_yet_valid'
  | 'bad_email';

/** `explanation` is a sentence for an operator. It never holds the token. */
export type Rejection = { ok: false; reason: RejectionReason; explanation: string };
export type Verdict = { ok: true; assertion: Assertion } | Rejection;

export interface Expected {
  issuer: string;
  audiences: readonly string[];
  keys: Pick<TeamKeys, 'find'>;
  now(): number;
}

function reject(reason: RejectionReason, explanation: string): Rejection {
  return { ok: false, reason, explanation };
}

export function duration(milliseconds: number): string {
  const seconds = Math.round(milliseconds / SECOND);
  if (seconds < 120) return counted(seconds, 'second');
  return seconds < 7200 ? `${Math.round(seconds / 60)} minutes` : `${Math.round(seconds / 3600)} hours`;
}

function decode(token: string): { header: ProtectedHeaderParameters; claims: JWTPayload } | undefined {
  try {
    return /^[\w-]+\.[\w-]+\.[\w=-]*$/.test(token)
      ? { header: decodeProtectedHeader(token), claims: decodeJwt(token) }
      : undefined;
  } catch {
    return undefined;
  }
}

function checkSignedClaims(claims: JWTPayload, id: string, { audiences, now: clock }: Expected): Verdict {
  const { exp, iat, nbf = iat, aud, type, email, name } = claims;
  if (typeof exp !== 'number' || typeof iat !== 'number' || typeof nbf !== 'number' || aud === undefined) {
    return reject('missing_claim', 'It lacks one of the claims exp, iat and aud, or a time in it is no number.');
  }
  const given = [aud].flat().filter((tag) => typeof tag === 'string');
  if (!given.some((tag) => audiences.includes(tag))) {
    const shown = given.join(', ').slice(0, 200) || 'no text';
    return reject(
      'wrong_audience',
      `Its audience is ${shown}, but CF_ACCESS_AUD (or the app's cloudflare_aud) is ${audiences.join(', ')}.`,
    );
  }
  if (type !== undefined && type !== 'app')
    return reject('wrong_type', "It is another kind of Cloudflare token than an application's.");

  const now = clock();
  const expiresAt = Math.min(Math.floor(exp * SECOND), LATEST_TIME);
  if (expiresAt <= now)
    return reject('expired', `It expired ${duration(now - expiresAt)} ago by this machine's clock.`);
  const ahead = Math.max(iat, nbf) * SECOND - now;
  if (ahead > CLOCK_LEEWAY)
    return reject('not_yet_valid', `It comes from the future: this machine's clock is ${duration(ahead)} behind.`);

  const normalized = typeof email === 'string' ? normalizeEmail(email) : undefined;
  if (email && !normalized) return reject('bad_email', 'Its email claim is not an address that Gatehouse can store.');
  const issuedAt = Math.max(0, Math.floor(iat * SECOND));
  return {
    ok: true,
    assertion: { id, email: normalized, name: typeof name === 'string' ? name : undefined, issuedAt, expiresAt },
  };
}

export async function verifyAssertion(token: string, expected: Expected): Promise<Verdict> {
  if (token.length > MAX_ASSERTION_LENGTH) return reject('too_large', 'It is larger than the limit of 32 KiB.');
  const decoded = decode(token);
  if (!decoded || decoded.header.crit) return reject('malformed', 'It is not a JWT.');
  const { header, claims } = decoded;
  if (header.alg !== 'RS256') return reject('wrong_algorithm', 'It is not signed with RS256.');
  // Before the key, so that another team's token causes no fetch. Anyone may have written this issuer.
  if (claims.iss !== expected.issuer) {
    const claimed =
      typeof claims.iss === 'string' && /^https:\/\/[\w.-]{1,100}$/.test(claims.iss) ? claims.iss : 'something else';
    return reject(
      'wrong_issuer',
      `Its issuer, which is unverified, is ${claimed}, but CF_ACCESS_TEAM means ${expected.issuer}.`,
    );
  }

  const key = typeof header.kid === 'string' ? await expected.keys.find(header.kid) : 'unknown_key';
  if (key === 'unknown_key') return reject(key, "It is signed with a key that is not among the team's.");
  if (key === 'keys_unavailable') return reject(key, "The team's keys could not be fetched.");
  if (!(await compactVerify(token, key, { algorithms: ['RS256'] }).catch(() => false))) {
    return reject('bad_signature', 'Its signature does not match its content.');
  }
  // The signature is left out of the id: it verifies in several spellings.
  return checkSignedClaims(claims, sha256(token.slice(0, token.lastIndexOf('.'))), expected);
}
