// Drives the button of views/parts/passkey.njk, and the passkey autofill of a field that asks for it.

/** Half of a challenge's life on the server. */
const RENEW_AUTOFILL_MS = 5 * 60 * 1000;
const NEEDS = 'A security key needs a PIN or a fingerprint, and must be able to store passkeys.';
const FAILURES = {
  // For privacy, browsers report a key that cannot verify its owner just as they do a press of "Cancel".
  NotAllowedError: `No passkey was used. ${NEEDS} Try again, or choose another way.`,
  ConstraintError: `This device cannot hold a passkey as it is set up. A phone or computer needs a screen lock. ${NEEDS}`,
  InvalidStateError: 'This device already has a passkey for your account.',
};

const box = document.getElementById('passkey');
const button = box.querySelector('button');
const message = box.querySelector('[role=alert]');
const { ceremony, action, origin, csrf, next, token = '' } = box.dataset;
let running;
let autofillBegan = Number.POSITIVE_INFINITY;

const decode = (text) => Uint8Array.from(atob(text.replaceAll('-', '+').replaceAll('_', '/')), (c) => c.charCodeAt(0));
const encode = (buffer) =>
  btoa(String.fromCharCode(...new Uint8Array(buffer)))
    .replaceAll('+', '-')
    .replaceAll('/', '_')
    .replaceAll('=', '');
const withId = (entry) => entry && { ...entry, id: decode(entry.id) };

async function fetchOptions(signal) {
  const reply = await fetch(`${action}/options`, {
    method: 'POST',
    headers: { 'Content-Type': 'application/json', 'X-CSRF-Token': csrf },
    body: JSON.stringify(button.form ? Object.fromEntries(new FormData(button.form)) : { token }),
    redirect: 'error',
    signal,
  });
  const body = await reply.json();
  if (!reply.ok) throw Object.assign(new Error(), { detail: body.detail });
  return body;
}

function serialise({ rawId, type, response }) {
  const parts = { transports: response.getTransports?.() };
  for (const name of ['clientDataJSON', 'attestationObject', 'authenticatorData', 'signature', 'userHandle']) {
    if (response[name]) parts[name] = encode(response[name]);
  }
  return JSON.stringify({ id: encode(rawId), rawId: encode(rawId), type, response: parts });
}

/** As a form, so that the server's answer is a page like any other. */
function post(fields) {
  const form = Object.assign(document.createElement('form'), { method: 'post', action });
  for (const [name, value] of Object.entries(fields)) {
    form.append(Object.assign(document.createElement('input'), { type: 'hidden', name, value }));
  }
  document.body.append(form);
  form.submit();
}

async function run(mediation) {
  // A browser runs one request at a time, and autofill's never ends by itself.
  running?.abort();
  running = new AbortController();
  const { signal } = running;
  const options = await fetchOptions(signal);
  const publicKey = {
    ...options,
    challenge: decode(options.challenge),
    user: withId(options.user),
    allowCredentials: options.allowCredentials?.map(withId),
    excludeCredentials: options.excludeCredentials?.map(withId),
  };
  const credential = await navigator.credentials[ceremony]({ publicKey, mediation, signal });
  post({ _csrf: csrf, next, token, challenge: options.challenge, credential: serialise(credential) });
}

async function autofill() {
  if (!document.querySelector('[autocomplete~=webauthn]')) return;
  if (!(await PublicKeyCredential.isConditionalMediationAvailable?.())) return;
  autofillBegan = Date.now();
  // Nobody asked for this, so nobody is told when it fails.
  await run('conditional').catch(() => undefined);
}

async function press(event) {
  event.preventDefault();
  autofillBegan = Number.POSITIVE_INFINITY;
  message.hidden = true;
  try {
    await run();
  } catch (error) {
    if (error.name === 'AbortError') return;
    message.textContent = error.detail ?? FAILURES[error.name] ?? 'That did not work. Reload the page and try again.';
    message.hidden = false;
    await autofill();
  }
}

// Browsers offer PublicKeyCredential only in a secure context.
if (window.PublicKeyCredential && location.origin === origin) {
  document.getElementById('passkey-without')?.remove();
  box.hidden = false;
  if (button.form) button.form.addEventListener('submit', press);
  else button.addEventListener('click', press);
  autofill();
  setInterval(() => {
    if (!document.hidden && Date.now() - autofillBegan > RENEW_AUTOFILL_MS) autofill();
  }, 5000);
}
