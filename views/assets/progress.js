// Keeps the count of mailed invitations up to date, without moving the reader's focus.

const EVERY_MS = 3000;
const shown = document.getElementById('progress');

async function refresh() {
  const reply = await fetch(location.href, { redirect: 'error' });
  if (!reply.ok) return;
  const fresh = new DOMParser().parseFromString(await reply.text(), 'text/html').getElementById('progress');
  // The buttons and the list of failures change too.
  if (!fresh || fresh.dataset.waiting === '0' || fresh.dataset.failures !== shown.dataset.failures) location.reload();
  else if (fresh.textContent !== shown.textContent) shown.replaceChildren(...fresh.childNodes);
}

setInterval(() => document.hidden || refresh().catch(() => undefined), EVERY_MS);
