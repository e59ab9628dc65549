import test from 'ava';
import { wordsOf } from '../support/browser.ts';
import { startPanel } from '../support/panel.ts';

const EDIT = '/admin/apps/wiki/edit';

test("an app's headers and origins are set in its form, explained before a change, and in force at once", async (t) => {
  const { admin, upstream, urlOf, api } = await startPanel(t);
  const fields = { name: 'wiki', url: urlOf('wiki'), upstream: upstream.url, who: 'everyone' };
  const more = { headers: 'X-Remote-User: username\r\n\r\n Wiki-Role:role ', cors_origins: 'https://front.test/' };
  await admin.submit(await admin.get('/admin/apps/new'), { ...fields, ...more });
  t.like((await admin.open(urlOf('wiki'))).json.headers, { 'x-remote-user': 'root', 'wiki-role': 'admin' });
  t.deepEqual((await api('GET', '/api/apps/wiki')).json.cors_origins, ['https://front.test']);
  const form = await admin.get(EDIT);
  t.true(form.text.includes('>X-Remote-User: username\nWiki-Role: role</textarea>'));

  const edit = { ...fields, headers: '', cors_origins: 'https://other.test' };
  const review = await admin.submit(form, edit);
  t.regex(
    wordsOf(review),
    /other\.test will be able to call it.*front\.test will no longer.*stop trusting that header/,
  );
  await admin.submit(review, { ...edit, reviewed: /name="reviewed" value="([^"]*)"/.exec(review.text)[1] });
  t.is((await admin.open(urlOf('wiki'))).json.headers['x-remote-user'], undefined);
});

test('a slip in headers or origins is named beside its field, and adds no app', async (t) => {
  const { admin, urlOf, api } = await startPanel(t);
  for (const [field, typed, words] of [
    ['headers', 'X-Remote-User', 'one header on each line'],
    ['headers', 'X-A: id, X-B: email', 'one header on each line'],
    ['headers', 'X-A: id\nX-A: email', 'twice'],
    ['headers', 'X-A: password', 'Use one of'],
    ['headers', 'Cookie: id', 'needs for itself'],
    ['cors_origins', '*', 'must be an origin'],
  ]) {
    const fields = { name: 'wiki', url: urlOf('wiki'), who: 'everyone', [field]: typed };
    const page = await admin.submit(await admin.get('/admin/apps/new'), fields);
    t.regex(page.text, new RegExp(`id="${field}-note" role="alert">[^<]*${words}`), typed);
  }
  t.is((await api('GET', '/api/apps/wiki')).status, 404);
});
