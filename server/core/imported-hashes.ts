/** Marks a hash that another program made. It is replaced when its owner first signs in. */
const MARK = 'imported:';

// Anyone who knows an address can have its hash checked, and all sign-ins wait meanwhile. These take about half a second.
const MAX_BCRYPT_COST = 13;
const MAX_ARGON2_KIB = 128 * 1024;
const MAX_ARGON2_KIB_PASSES = 512 * 1024;
const MAX_ARGON2_LANES = 16;

const BCRYPT = /^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{21}[.Oeu][./A-Za-z0-9]{30}[.CGKOSWaeimquy26]$/;
const ARGON2 =
  /^\$argon2(?:id|i|d)\$v=(?:16|19)\$m=([1-9]\d*),t=([1-9]\d*),p=([1-9]\d*)\$([A-Za-z0-9+/]{11,64})\$([A-Za-z0-9+/]{22,86})$/;

const OTHER_KINDS: [start: RegExp, name: string][] = [
  [/^\$apr1\$/, 'Apache’s MD5'],
  [/^\$1\$/, 'MD5-crypt'],
  [/^\$5\$/, 'SHA-256-crypt'],
  [/^\$6\$/, 'SHA-512-crypt'],
  [/^\$g?y\$/, 'yescrypt'],
  [/^\$(scrypt|7)\$/, 'scrypt'],
  [/^\$pbkdf2/, 'PBKDF2'],
  [/^\$bcrypt-sha256\$/, 'bcrypt-SHA256'],
  [/^\{S?SHA\}/, 'SHA-1'],
  [/^\$plaintext\$|^\{PLAIN\}/, 'plain text'],
  [/^\$(argon2|2[aby]\$)/, 'Argon2 or bcrypt, but damaged or in an unusual form'],
  [/^[./A-Za-z0-9]{13}$/, 'DES-crypt or plain text'],
];

/** `why` completes "The password cannot be kept: ". */
export type HashOutcome = { ok: true; stored: string } | { ok: false; why: string };

function isBase64(text: string): boolean {
  return Buffer.from(text, 'base64').toString('base64').replace(/=+$/, '') === text;
}

function whyNot(hash: string): string | undefined {
  const cost = Number(BCRYPT.exec(hash)?.[1]);
  if (cost > MAX_BCRYPT_COST)
    return `bcrypt at cost ${cost} would stall the server, and ${MAX_BCRYPT_COST} is the most`;
  if (cost >= 4) return undefined;

  const [, m, t, p, salt, digest] = ARGON2.exec(hash) ?? [];
  const [memory, passes, lanes] = [Number(m), Number(t), Number(p)];
  if (salt && digest && isBase64(salt) && isBase64(digest) && memory >= 8 * lanes) {
    const isCostly = memory > MAX_ARGON2_KIB || memory * passes > MAX_ARGON2_KIB_PASSES || lanes > MAX_ARGON2_LANES;
    return isCostly ? `Argon2 with m=${memory}, t=${passes} and p=${lanes} would stall the server` : undefined;
  }
  const [, kind = 'an unknown form, or plain text'] = OTHER_KINDS.find(([start]) => start.test(hash)) ?? [];
  return `it is stored as ${kind}`;
}

/** What to store for another program's hash, if it can be checked here. */
export function importHash(written: string): HashOutcome {
  const hash = written.replace(/^\{(CRYPT|ARGON2)\}/, '');
  const why = whyNot(hash);
  return why ? { ok: false, why } : { ok: true, stored: MARK + hash };
}

export function isImportedHash(stored: string | null | undefined): stored is `${typeof MARK}${string}` {
  return stored?.startsWith(MARK) ?? false;
}

export async function verifyImportedHash(stored: string, password: string): Promise<boolean> {
  const hash = stored.slice(MARK.length);
  // Judged again, since a backup may have been edited.
  if (whyNot(hash)) return false;
  const matches = async (text: string): Promise<boolean> =>
    BCRYPT.test(hash)
      ? (await import('@node-rs/bcrypt')).verify(text, hash)
      : (await import('@node-rs/argon2')).verify(hash, text);
  // The other program hashed the bytes as they came. htpasswd takes an empty password too, which must open nothing.
  const composed = password.normalize('NFC');
  return ((await matches(password)) || (composed !== password && (await matches(composed)))) && password !== '';
}
