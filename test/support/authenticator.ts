import { createECDH, createHash, createPrivateKey, randomBytes, sign } from 'node:crypto';
import { isoCBOR } from '@simplewebauthn/server/helpers';
import { unescapeHtml, wordsOf } from './browser.ts';
import { PASSWORD } from './gatehouse.ts';

const PRESENT = 0x01;
const VERIFIED = 0x04;
const HAS_CREDENTIAL = 0x40;

const sha256 = (data) => createHash('sha256').update(data).digest();
const base64url = (data) => Buffer.from(data).toString('base64url');
const bigEndian = (value, bytes) => Buffer.from(value.toString(16).padStart(bytes * 2, '0'), 'hex');

function keyFrom(seed) {
  const curve = createECDH('prime256v1');
  curve.setPrivateKey(sha256(seed));
  const point = curve.getPublicKey();
  const [x, y, d] = [point.subarray(1, 33), point.subarray(33), sha256(seed)].map(base64url);
  return { x, y, privateKey: createPrivateKey({ format: 'jwk', key: { kty: 'EC', crv: 'P-256', x, y, d } }) };
}

/**
 * A passkey in software: one ES256 credential, whose key follows from `seed`.
 * `counts: false` makes it one that syncs, whose counter stays zero.
 * Each ceremony takes `faults`, which replace what an honest browser and authenticator would say.
 */
export function createAuthenticator({ counts = true, id = randomBytes(16), seed = randomBytes(32) } = {}) {
  const { x, y, privateKey } = keyFrom(seed);
  // COSE: an EC2 key, for ES256, on P-256.
  const coseKey = new Map([
    [1, 2],
    [3, -7],
    [-1, 1],
    [-2, Buffer.from(x, 'base64url')],
    [-3, Buffer.from(y, 'base64url')],
  ]);
  let uses = 0;
  let owner: string;

  const clientData = (type, { challenge, origin, crossOrigin, topOrigin }) =>
    Buffer.from(JSON.stringify({ type, challenge, origin, crossOrigin, topOrigin }));
  const header = ({ rpId, verified = true, counter = counts ? ++uses : 0 }, flags = 0) =>
    Buffer.concat([sha256(rpId), Buffer.of(PRESENT | (verified ? VERIFIED : 0) | flags), bigEndian(counter, 4)]);
  const signature = (authData, data) => sign('sha256', Buffer.concat([authData, sha256(data)]), privateKey);
  const wrap = (response) => ({ id: base64url(id), rawId: base64url(id), type: 'public-key', response });

  return {
    id,

    /** `faults.statement` makes the attestation a packed one, with these entries beside its signature. */
    create(options, origin, faults = {}) {
      const said = { challenge: options.challenge, rpId: options.rp.id, origin, ...faults };
      owner = options.user.id;
      const data = clientData('webauthn.create', said);
      const credential = [Buffer.alloc(16), bigEndian(id.length, 2), id, isoCBOR.encode(coseKey)];
      const authData = Buffer.concat([header(said, HAS_CREDENTIAL), ...credential]);
      const statement = said.statement ? { alg: -7, sig: signature(authData, data), ...said.statement } : {};
      const attestation = {
        fmt: said.statement ? 'packed' : 'none',
        attStmt: new Map(Object.entries(statement)),
        authData,
      };
      return wrap({
        clientDataJSON: base64url(data),
        attestationObject: base64url(isoCBOR.encode(new Map(Object.entries(attestation)))),
        transports: ['internal'],
      });
    },

    get(options, origin, faults = {}) {
      const said = { challenge: options.challenge, rpId: options.rpId, origin, userHandle: owner, ...faults };
      const data = clientData('webauthn.get', said);
      const authData = header(said);
      return wrap({
        clientDataJSON: base64url(data),
        authenticatorData: base64url(authData),
        signature: base64url(signature(authData, data)),
        userHandle: said.userHandle,
      });
    },
  };
}

/** The passkey button of a page, with the two requests that its script makes. */
export function passkeyButton(browser, page) {
  const tag = /<div id="passkey"[^>]*>/.exec(page.text)?.[0];
  if (!tag) throw new Error(`No passkey button on ${page.url} (${page.status}): ${wordsOf(page)}`);
  const data = (name) => unescapeHtml(new RegExp(`data-${name}="([^"]*)"`).exec(tag)[1]);
  const token = /data-token/.test(tag) ? { token: data('token') } : {};
  const button = {
    options: (fields = {}) =>
      browser.api('POST', `${data('action')}/options`, { ...token, ...fields }, { 'x-csrf-token': data('csrf') }),
    post: (answer) => browser.post(data('action'), { _csrf: data('csrf'), next: data('next'), ...token, ...answer }),

    /** Fetches a challenge and returns the authenticator's answer to it, not yet posted. */
    async answer(authenticator, { fields = {}, faults = {} } = {}) {
      const reply = await button.options(fields);
      if (reply.status !== 200) throw new Error(`No challenge: ${reply.text}`);
      const credential = authenticator[data('ceremony')](reply.json, data('origin'), faults);
      return { challenge: reply.json.challenge, credential: JSON.stringify(credential) };
    },

    press: async (authenticator, options = {}) => button.post(await button.answer(authenticator, options)),
  };
  return button;
}

export function recoveryCodesIn(page) {
  return wordsOf(page).match(/\b\w{6}(-\w{6}){3}\b/g) ?? [];
}

/** Adds a passkey for whoever is signed in. */
export async function addPasskey(browser, { name = '', authenticator = createAuthenticator(), faults = {} } = {}) {
  const button = passkeyButton(browser, await browser.get('/account/passkeys/new'));
  const reply = await button.press(authenticator, { fields: { name, current_password: PASSWORD }, faults });
  return { authenticator, reply, recoveryCodes: recoveryCodesIn(reply) };
}

export async function signInWithPasskey(browser, authenticator, faults = {}) {
  return passkeyButton(browser, await browser.get('/login')).press(authenticator, { faults });
}
