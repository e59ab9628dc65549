// A redirect keeps an address's #fragment, but a link, a form, a mail and a provider all lose it, and no server is sent it.
// So it is made part of `next`, wherever this page passes that on.

const wanted = new URLSearchParams(location.search).get('next');
/** The longest `next` that the server takes. */
const MAX_LENGTH = 8192;

if (location.hash && wanted && !wanted.includes('#') && wanted.length + location.hash.length <= MAX_LENGTH) {
  const next = wanted + location.hash;
  const withFragment = (address) => {
    const url = new URL(address, location.href);
    if (url.searchParams.get('next') !== wanted) return address;
    url.searchParams.set('next', next);
    return url.href;
  };
  for (const link of document.links) link.href = withFragment(link.href);
  for (const form of document.querySelectorAll('form[action]'))
    form.setAttribute('action', withFragment(form.getAttribute('action')));
  for (const field of document.getElementsByName('next')) if (field.value === wanted) field.value = next;
  for (const box of document.querySelectorAll('[data-next]')) if (box.dataset.next === wanted) box.dataset.next = next;
}
