import { once } from 'node:events';
import { connect } from 'node:net';
import test from 'ava';
import { uploadedFile, uploadRoute } from '../../server/http/request/upload.ts';
import { wordsOf } from '../support/browser.ts';
import { startTeam } from '../support/team.ts';
import { csrfTokenIn, postMultipart } from '../support/uploads.ts';

const LIMIT = 100 * 1024;
const PATH = '/admin/test-upload';
const fileOf = (size) => ({ filename: 'ä.bin', bytes: Buffer.alloc(size, 7) });

async function startUploads(t) {
  const team = await startTeam(t);
  const seen = [];
  uploadRoute(team.server.instance.router, team.services, PATH, { maxBytes: LIMIT }, (ctx) => {
    seen.push({ fields: { ...(ctx.request.body as object) }, file: uploadedFile(ctx, 'file') });
    ctx.status = 204;
  });
  const _csrf = csrfTokenIn(await team.admin.get('/account'));
  const upload = (fields, headers = {}) => postMultipart(team.admin, PATH, { _csrf, ...fields }, headers);
  return { ...team, seen, _csrf, upload };
}

test('a file and its fields reach the handler, and one over the limit does so as a value', async (t) => {
  const { upload, seen, _csrf, admin } = await startUploads(t);
  await upload({ file: fileOf(LIMIT), title: 'Zoë', groups: ['a', 'b', 'c'] });
  await upload({ file: fileOf(LIMIT + 1) });
  await upload({ file: fileOf(50 * LIMIT), title: 'kept' });
  await upload({ file: { filename: '', bytes: Buffer.alloc(0) } });
  await admin.post(PATH, { _csrf, title: 'x'.repeat(LIMIT) });

  t.deepEqual(seen[0], {
    fields: { _csrf, title: 'Zoë', groups: ['a', 'b', 'c'] },
    file: { ok: true, ...fileOf(LIMIT) },
  });
  t.deepEqual(seen[1].file, { ok: false, reason: 'too_large', filename: 'ä.bin' });
  t.like(seen[2], { fields: { title: 'kept' }, file: { reason: 'too_large' } });
  t.is(seen[3].file, undefined);
  t.is(seen[4].fields.title.length, LIMIT);
});

test("an upload needs an admin, that browser's CSRF token, and a route that takes one", async (t) => {
  const { upload, seen, _csrf, admin, newBrowser, signedIn } = await startUploads(t);
  const file = fileOf(10);
  const { browser: analyst } = await signedIn('ada@example.com');
  t.is((await postMultipart(newBrowser(), PATH, { file })).location, '/login');
  t.regex(wordsOf(await postMultipart(analyst, PATH, { file })), /needs the admin role/);
  t.regex(wordsOf(await upload({ file, _csrf: 'wrong' })), /out of date/);
  t.regex(wordsOf(await upload({ file }, { origin: 'http://other.test' })), /another site/);
  t.is((await postMultipart(admin, '/account/name', { _csrf, name: 'Mallory' })).status, 403);
  t.is((await admin.post('/account/name', { _csrf, name: 'x'.repeat(70_000) })).status, 413);
  t.deepEqual(seen, []);
});

test('a form that is broken, cut off or too large is refused, and the server stays up', async (t) => {
  const { upload, seen, admin, server } = await startUploads(t);
  const type = 'multipart/form-data; boundary=b';
  const part = (name) => `--b\r\nContent-Disposition: form-data; ${name}\r\n\r\nsome`;
  const file = part('name="file"; filename="a"');
  for (const [contentType, body] of [
    ['multipart/form-data', file],
    [type, file],
    [type, part('name="title"')],
    [type, '--b\r\nContent-Dis'],
    [type, 'nothing of the kind'],
    [type, `${`${file}\r\n`.repeat(5)}--b--`],
  ]) {
    t.is((await admin.request('POST', PATH, { headers: { 'content-type': contentType }, body })).status, 400, body);
  }
  t.is((await upload({ title: 'x'.repeat(3 * LIMIT) })).status, 413);
  t.is((await upload({ title: Array(3).fill('x'.repeat(LIMIT)) })).status, 413);

  const cookie = [...admin.cookies].map((pair) => pair.join('=')).join('; ');
  const head = `POST ${PATH} HTTP/1.1\r\nHost: localhost\r\nCookie: ${cookie}\r\nContent-Type: ${type}\r\nContent-Length: 999`;
  await once(connect(server.port, '127.0.0.1').end(`${head}\r\n\r\n${file}`).resume(), 'close');
  t.deepEqual(seen, []);
  t.is((await upload({})).status, 204);
});
