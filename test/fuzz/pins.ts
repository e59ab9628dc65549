// The server looks up or calls what some fields name. Every request and every provider's reply passes through here last.

const CALLED =
  /upstream(?!_host|_certificate)|backchannel|logout|ur[il]s?\b|endpoint\b|issuer|\biss\b|\bjku\b|\bx5u\b/i;
/** Only a browser is ever sent to these. */
const SHOWN = /^(url|(post_logout_)?redirect_uris?)$/;
/** One that is a URL names a document to fetch. */
const CLIENT_ID = /client_id/i;
const PLAIN_ID = /^[\w.~-]*$/;

const isCalled = (name) => CALLED.test(name) && !SHOWN.test(name);

/** `value`, or what may stand in its place. `standIns` lists the addresses that may be named; the first is the default. */
export function pinned(name, value, standIns) {
  if (CLIENT_ID.test(name)) return typeof value === 'string' && PLAIN_ID.test(value) ? value : 'unknown';
  if (isCalled(name)) return value === '' || standIns.includes(value) ? value : standIns[0];
  if (Array.isArray(value)) return value.map((each) => pinned(name, each, standIns));
  if (typeof value !== 'object' || value === null || Buffer.isBuffer(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, pinned(key, each, standIns)]));
}

/** A changed byte or length could turn a pinned address into another, so such a message is only ever cut off. */
export function holdsPin(bytes) {
  return /upstream|backchannel|client_id|_uri|_url|endpoint|issuer|127\.0\.0\.1|: Basic /i.test(
    bytes.toString('latin1'),
  );
}
