// What script adds to pages that work without it.

function copyOnClick(button, source) {
  const label = button.textContent;
  button.addEventListener('click', async () => {
    getSelection().selectAllChildren(source);
    // Over plain HTTP there is no clipboard, and the selected text is what is left to offer.
    const done = await navigator.clipboard?.writeText(getSelection().toString().trim()).then(
      () => true,
      () => false,
    );
    button.textContent = done ? 'Copied' : 'Selected';
    setTimeout(() => button.replaceChildren(label), 2000);
  });
}

// On a button, `data-copy` names what it copies. Anything else that has it gets a button of its own.
for (const element of document.querySelectorAll('[data-copy]')) {
  if (element instanceof HTMLButtonElement) {
    element.hidden = false;
    copyOnClick(element, document.getElementById(element.dataset.copy));
    continue;
  }
  const button = Object.assign(document.createElement('button'), {
    type: 'button',
    className: 'button small copy',
    textContent: 'Copy',
  });
  (element.closest('pre') ?? element).after(button);
  copyOnClick(button, element);
}

const inReadersZone = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'short' });
for (const time of document.querySelectorAll('time[datetime]')) {
  const local = inReadersZone.format(new Date(time.dateTime));
  if ('local' in time.dataset) [time.title, time.textContent] = [time.textContent, local];
  else if (time.title) time.title = local;
}

// A form that can preview its effect does so as it is filled in.
for (const button of document.querySelectorAll('[data-preview]')) {
  const { form } = button;
  let latest;
  button.hidden = true;
  form.addEventListener('change', async () => {
    const body = new URLSearchParams([...new FormData(form), [button.name, button.value]]);
    const mine = fetch(form.action, { method: 'POST', body }).then(
      (reply) => reply.text(),
      () => '',
    );
    latest = mine;
    const fresh = new DOMParser().parseFromString(await mine, 'text/html').getElementById('preview');
    // With no answer it must not go on saying what held before.
    if (latest === mine)
      document.getElementById('preview').textContent = fresh?.textContent ?? 'Their apps could not be checked.';
  });
}
