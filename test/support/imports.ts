import { csrfTokenIn, postMultipart } from './uploads.ts';

export const IMPORT_PATH = '/admin/users/import';

/** Uploads a file of people, and returns the preview. */
export async function previewImport(browser, content, fields = {}) {
  const _csrf = csrfTokenIn(await browser.get(IMPORT_PATH));
  return postMultipart(browser, IMPORT_PATH, {
    _csrf,
    file: { filename: 'people', bytes: Buffer.from(content) },
    ...fields,
  });
}

/** Uploads it, and agrees to the preview. */
export async function importFile(browser, content, { invite = 'nobody', ...fields } = {}) {
  return browser.submit(await previewImport(browser, content, fields), { invite });
}
