import { isIP } from 'node:net';
import type { AuthenticatorTransportFuture, PublicKeyCredentialRequestOptionsJSON } from '@simplewebauthn/server';
import { z } from 'zod';
import type { Settings } from '../../config/settings.ts';
import type { Core } from '../../core/core.ts';
import { MINUTE } from '../../core/time.ts';
import type { User } from '../../core/user.ts';
import type { PasskeyRow } from '../../db/tables.ts';

// The WebAuthn ceremonies, with no database in them.

/** Ed25519, ES256 and RS256. */
const ALGORITHMS = [-8, -7, -257];
const TRANSPORTS = ['ble', 'cable', 'hybrid', 'internal', 'nfc', 'smart-card', 'usb'] as const;
const TIMEOUT = 5 * MINUTE;
/** The standard's 1,023 bytes, in base64url. */
const MAX_ID_LENGTH = 1364;

/** What a browser posts: the challenge it was given, and its authenticator's answer as JSON. */
export interface Answer {
  challenge: string;
  credential: string;
}

type StoredCredential = Pick<PasskeyRow, 'credential_id' | 'public_key' | 'counter' | 'transports'>;

const credentialId = z.base64url().min(1).max(MAX_ID_LENGTH);
const envelope = z.object({ id: credentialId, rawId: z.string(), type: z.literal('public-key') });
const registration = envelope.extend({
  response: z.object({
    clientDataJSON: z.base64url(),
    attestationObject: z.base64url(),
    transports: z.array(z.string()).default([]),
  }),
});
const authentication = envelope.extend({
  response: z.object({
    clientDataJSON: z.base64url(),
    authenticatorData: z.base64url(),
    signature: z.base64url(),
    userHandle: z.base64url().nullish(),
  }),
});
const unframed = z.object({ crossOrigin: z.literal(false).optional(), topOrigin: z.never().optional() });
export type Authentication = z.output<typeof authentication>;

/** The one origin on which passkeys work. There is none when browsers would refuse `SERVER_URL` as a relying party. */
export function passkeyOrigin({ serverUrl }: Settings): string | undefined {
  const { protocol, hostname } = new URL(serverUrl);
  if (isIP(hostname) || hostname.startsWith('[')) return undefined;
  return protocol === 'https:' || /(^|\.)localhost$/.test(hostname) ? serverUrl : undefined;
}

function relyingParty({ serverUrl }: Settings): string {
  return new URL(serverUrl).hostname;
}

function expectations(settings: Settings, expectedChallenge: string) {
  const expectedRPID = relyingParty(settings);
  return { expectedChallenge, expectedOrigin: settings.serverUrl, expectedRPID, requireUserVerification: true };
}

function bytes(base64url: string): Uint8Array<ArrayBuffer> {
  return new Uint8Array(Buffer.from(base64url, 'base64url'));
}

function descriptor(stored: StoredCredential): { id: string; transports: AuthenticatorTransportFuture[] } {
  return { id: stored.credential_id, transports: JSON.parse(stored.transports) };
}

/** The library refuses by throwing. Its message quotes the challenge, which is spent by then. */
async function orRefuse<T>({ log }: Core, verify: () => Promise<T | undefined>): Promise<T | undefined> {
  try {
    return await verify();
  } catch (error) {
    log.debug({ cause: String(error).slice(0, 200) }, 'refused a passkey');
    return undefined;
  }
}

/** No page here may be framed, so an answer from a frame was asked for by another site. The library does not look. */
async function refuseFramed(clientDataJSON: string): Promise<void> {
  const { decodeClientDataJSON } = await import('@simplewebauthn/server/helpers');
  if (!unframed.safeParse(decodeClientDataJSON(clientDataJSON)).success)
    throw new Error('The answer is marked crossOrigin, or has a topOrigin');
}

export function userHandleOf(userId: string): string {
  return Buffer.from(userId).toString('base64url');
}

export async function registrationOptions(
  settings: Settings,
  challenge: string,
  user: Pick<User, 'id' | 'email' | 'name'>,
  existing: StoredCredential[],
): Promise<object> {
  const { generateRegistrationOptions } = await import('@simplewebauthn/server');
  return generateRegistrationOptions({
    rpName: settings.name,
    rpID: relyingParty(settings),
    userID: bytes(userHandleOf(user.id)),
    userName: user.email,
    userDisplayName: user.name,
    challenge: bytes(challenge),
    timeout: TIMEOUT,
    attestationType: 'none',
    excludeCredentials: existing.map(descriptor),
    authenticatorSelection: { residentKey: 'required', userVerification: 'required' },
    supportedAlgorithmIDs: ALGORITHMS,
  });
}

export async function verifyRegistration(core: Core, answer: Answer): Promise<StoredCredential | undefined> {
  const { verifyRegistrationResponse } = await import('@simplewebauthn/server');
  const { decodeAttestationObject } = await import('@simplewebauthn/server/helpers');
  return orRefuse(core, async () => {
    const { response, ...posted } = registration.parse(JSON.parse(answer.credential));
    await refuseFramed(response.clientDataJSON);
    // None was asked for. Given certificates, the library would fetch the revocation lists that they name.
    const attestation = decodeAttestationObject(bytes(response.attestationObject));
    const selfSigned = attestation.get('fmt') === 'packed' && attestation.get('attStmt').get('x5c') === undefined;
    if (attestation.get('fmt') !== 'none' && !selfSigned) throw new Error('The attestation has certificates');

    const transports = TRANSPORTS.filter((known) => response.transports.includes(known));
    const { registrationInfo } = await verifyRegistrationResponse({
      ...expectations(core.settings, answer.challenge),
      response: { ...posted, response: { ...response, transports }, clientExtensionResults: {} },
      supportedAlgorithmIDs: ALGORITHMS,
    });
    if (registrationInfo?.credential.id !== posted.id) return undefined;
    const { id, publicKey, counter } = registrationInfo.credential;
    const key = Buffer.from(publicKey).toString('base64url');
    return { credential_id: id, public_key: key, counter, transports: JSON.stringify(transports) };
  });
}

/**
 * With no `allowed` credentials, the browser offers every passkey that it has for this site. The password form's
 * autofill asks for these on every visit, so they are built without loading the library.
 */
export function authenticationOptions(
  settings: Settings,
  challenge: string,
  allowed: StoredCredential[],
): PublicKeyCredentialRequestOptionsJSON {
  return {
    rpId: relyingParty(settings),
    challenge,
    timeout: TIMEOUT,
    allowCredentials: allowed.map((stored) => ({ ...descriptor(stored), type: 'public-key' })),
    userVerification: 'required',
  };
}

export function readAuthentication(core: Core, answer: Answer): Promise<Authentication | undefined> {
  return orRefuse(core, async () => authentication.parse(JSON.parse(answer.credential)));
}

/** Returns the authenticator's signature counter. */
export async function verifyAuthentication(
  core: Core,
  challenge: string,
  posted: Authentication,
  stored: StoredCredential,
): Promise<number | undefined> {
  const { verifyAuthenticationResponse } = await import('@simplewebauthn/server');
  return orRefuse(core, async () => {
    await refuseFramed(posted.response.clientDataJSON);
    const { verified, authenticationInfo } = await verifyAuthenticationResponse({
      ...expectations(core.settings, challenge),
      response: { ...posted, response: { ...posted.response, userHandle: undefined }, clientExtensionResults: {} },
      credential: { id: stored.credential_id, publicKey: bytes(stored.public_key), counter: stored.counter },
    });
    return verified ? authenticationInfo.newCounter : undefined;
  });
}
