/** Posts a multipart form as a browser would. A value of `{ filename, bytes }` is a file, and a list repeats its name. */
export async function postMultipart(browser, path, fields, headers = {}) {
  const form = new FormData();
  for (const [name, values] of Object.entries(fields)) {
    for (const value of [values].flat() as (string | { filename: string; bytes: Buffer })[]) {
      if (typeof value === 'string') form.append(name, value);
      else form.append(name, new Blob([value.bytes]), value.filename);
    }
  }
  const encoded = new Response(form);
  return browser.request('POST', path, {
    headers: { 'content-type': encoded.headers.get('content-type'), ...headers },
    body: Buffer.from(await encoded.arrayBuffer()),
  });
}

export function csrfTokenIn(page) {
  return /name="_csrf" value="([^"]*)"/.exec(page.text)[1];
}
