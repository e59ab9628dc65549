import test from 'ava';
import { sweep } from '../../server/core/sweeper.ts';
import { wordsOf } from '../support/browser.ts';
import { DAY, HOUR, MINUTE } from '../support/gatehouse.ts';
import { everyItem, linkTo, readCsv, startTeam } from '../support/team.ts';

const NEW_YEAR = Date.parse('2100-01-01T00:00:00Z');
const entriesOf = async (api, query) => (await api('GET', `/api/audit?${query}`)).json.items;
const guess = async (browser, email) => browser.submit(await browser.get('/login/password'), { email, password: 'no' });

test('a change is logged with who made it, from where, and the values before and after', async (t) => {
  const { api, addUser } = await startTeam(t);
  const { id } = await addUser('alice@example.com');
  await api('PATCH', `/api/users/${id}`, { role: 'viewer', name: 'alice' });
  await api('PATCH', `/api/users/${id}`, { role: 'viewer' });
  const [entry, ...older] = await entriesOf(api, '');
  t.deepEqual(entry, {
    id: entry.id,
    at: new Date(entry.at).toISOString(),
    action: 'user.changed',
    actor: 'root@example.com',
    target: 'alice@example.com',
    address: '127.0.0.1',
    detail: { before: { role: 'analyst' }, after: { role: 'viewer' } },
  });
  t.deepEqual(
    older.map(({ action }) => action),
    ['user.created', 'sign_in', 'user.created'],
  );
});

test('"user" takes an id or an address, matches both sides, and still finds someone who was deleted', async (t) => {
  const { api, root, signedIn } = await startTeam(t);
  const { user, browser } = await signedIn('alice@example.com', { role: 'admin' });
  await browser.api('PATCH', `/api/users/${root.id}`, { name: 'Root' });
  const actions = async (who) => (await everyItem(api, `/api/audit?limit=1&user=${who}`)).map(({ action }) => action);
  t.deepEqual(await actions(user.id), ['user.changed', 'sign_in', 'user.created']);
  await api('DELETE', `/api/users/${user.id}`);
  t.deepEqual(await actions('Alice@Example.com'), ['user.deleted', 'user.changed', 'sign_in', 'user.created']);
  t.deepEqual(await actions('nobody@example.com'), []);
  t.is((await entriesOf(api, 'user=alice@example.com&action=sign_in')).length, 1);
});

test('"since" includes its moment, and "until" excludes its moment but includes its day', async (t) => {
  const { api, writeAudit } = await startTeam(t);
  const offsets = [-1, 0, DAY - 1, DAY];
  await writeAudit(offsets.map((offset) => ({ at: NEW_YEAR + offset, target: 'a@example.com' })));
  for (const [query, expected] of [
    ['since=2100-01-01', [DAY, DAY - 1, 0]],
    ['since=2100-01-01T01:00:00%2B01:00&action=sign_in', [DAY, DAY - 1, 0]],
    ['since=2100-01-01&until=2100-01-01', [DAY - 1, 0]],
    ['until=2100-01-01T00:00:00Z&user=a@example.com', [-1]],
    ['since=2101-01-01', []],
    ['until=1999-01-01', []],
  ]) {
    const found = (await entriesOf(api, query)).map(({ at }) => Date.parse(at) - NEW_YEAR);
    t.deepEqual(found, expected, query);
  }
  for (const query of ['since=yesterday', 'since=2100-02-30', 'until=1', 'action=nonsense']) {
    t.like(await api('GET', `/api/audit?${query}`), { status: 400, json: { code: 'invalid_input' } }, query);
    t.is((await api('GET', `/api/audit.csv?${query}`)).status, 400, query);
  }
});

test('a refusal that was written late is neither lost to a time filter nor shown out of order', async (t) => {
  const { api, writeAudit } = await startTeam(t);
  await writeAudit([500, -100, 100].map((offset) => ({ at: NEW_YEAR + offset })));
  const found = (await entriesOf(api, 'since=2100-01-01')).map(({ at }) => Date.parse(at) - NEW_YEAR);
  t.deepEqual(found, [500, 100]);
});

test('repeated refusals are one entry, with their reason and count', async (t) => {
  const { api, admin, browser } = await startTeam(t);
  for (let tries = 0; tries < 3; tries++) await guess(browser, 'root@example.com');
  const entries = await entriesOf(api, 'action=sign_in.refused');
  t.is(entries.length, 1);
  t.deepEqual(entries[0].detail, { method: 'password', reason: 'wrong_password', count: 3 });
  t.regex(
    wordsOf(await admin.get('/admin/audit')),
    /A sign-in with a password was refused\. 3 times The password was wrong\. root@example/,
  );
});

test('refusals from ever new addresses stop adding entries, and are still all counted', async (t) => {
  const { api, services } = await startTeam(t);
  for (let index = 0; index < 1000; index++) {
    services.deferred.refused({ method: 'password', reason: 'wrong_password', ip: `2001:db8:${index}::1` });
  }
  const entries = await entriesOf(api, 'action=sign_in.refused&limit=500');
  t.is(entries.length, 201);
  t.is(
    entries.reduce((total, { detail }) => total + detail.count, 0),
    1000,
  );
});

for (const [title, env, forwarded, expected] of [
  ['behind a trusted proxy', {}, '10.9.9.9, 203.0.113.7', '203.0.113.7'],
  ['behind a trusted proxy, whatever the text', {}, '=1+1, 127.0.0.1, 203.0.113.7', '203.0.113.7'],
  ['with no trusted proxy', { TRUSTED_PROXIES: '192.0.2.1' }, '10.9.9.9', '127.0.0.1'],
]) {
  test(`the logged address is the visitor's own ${title}`, async (t) => {
    const { api, root, signIn, newBrowser } = await startTeam(t, { env });
    const browser = newBrowser({
      'x-forwarded-for': forwarded,
      'cf-connecting-ip': '10.8.8.8',
      'x-real-ip': '10.7.7.7',
    });
    await guess(browser, root.email);
    await signIn(root.email, browser);
    await browser.api('PATCH', `/api/users/${root.id}`, { name: 'Root' });
    for (const action of ['sign_in.refused', 'sign_in', 'user.changed']) {
      t.is((await entriesOf(api, `action=${action}`))[0].address, expected, action);
    }
    t.is((await api('GET', `/api/users/${root.id}/sessions`)).json.items[0].address, expected);
  });
}

test('entries are pruned once they are older than audit_retention_days', async (t) => {
  const { api, services, clock, writeAudit } = await startTeam(t, { instance: { audit_retention_days: 30 } });
  const edge = clock.now() - 30 * DAY;
  const old = Array.from({ length: 600 }, () => ({ at: edge - MINUTE, target: 'a@example.com' }));
  await writeAudit([...old, { at: edge + HOUR, target: 'a@example.com' }]);
  await sweep(services);
  t.deepEqual(
    (await entriesOf(api, 'user=a@example.com')).map(({ at }) => Date.parse(at)),
    [edge + HOUR],
  );
});

test("the CSV streams every entry that the page's filters match", async (t) => {
  const { admin, writeAudit } = await startTeam(t);
  await writeAudit(Array.from({ length: 1300 }, (_, index) => ({ target: index % 13 ? 'a@example.com' : null })));
  const reply = await admin.get(linkTo(await admin.get('/admin/audit?user=a@example.com&limit=5'), 'Download CSV'));
  t.like(reply.headers, { 'content-type': 'text/csv; charset=utf-8', 'transfer-encoding': 'chunked' });
  t.regex(reply.headers['content-disposition'], /^attachment; filename="audit-[\d-]{10}\.csv"$/);
  t.true(reply.text.startsWith('\ufeffid,at,action,actor,target,address,detail\r\n'));
  const ids = readCsv(reply.text).map(({ id }) => Number(id));
  t.is(ids.length, 1200);
  t.true(ids.every((id, index) => index === 0 || id < ids[index - 1]));
  t.deepEqual(readCsv((await admin.get('/api/audit.csv?user=nobody')).text), []);
});

test('a download that the database breaks off does not pass for a whole file', async (t) => {
  const { admin, db, writeAudit } = await startTeam(t);
  await writeAudit([{ detail: 'damaged' }, ...Array.from({ length: 600 }, () => ({}))]);
  await t.throwsAsync(admin.get('/api/audit.csv'), { code: 'ECONNRESET' });
  await db('audit').where({ detail: 'damaged' }).delete();
  t.is((await admin.get('/api/audit.csv')).status, 200);
});

test('no cell of the CSV is a formula, whether a spreadsheet splits at commas or semicolons', async (t) => {
  const { admin, addUser } = await startTeam(t);
  const name = 'x;=1+1;",=2+2';
  for (const sign of '=+-') await addUser(`${sign}1+1@example.com`, { name });
  const { text } = await admin.get('/api/audit.csv');
  const rows = readCsv(text);
  t.deepEqual(
    rows.slice(0, 3).map(({ target }) => target),
    ["'-1+1@example.com", "'+1+1@example.com", "'=1+1@example.com"],
  );
  t.is(JSON.parse(rows[0].detail).after.name, name);
  for (const cell of [...rows.flatMap(Object.values), ...text.split(/;|\r\n/)]) t.notRegex(cell, /^[=+\-@]/);
});

test('no filter makes SQLite scan or sort the audit log', async (t) => {
  const { admin, root, db, writeAudit } = await startTeam(t, { sqlite: true });
  await writeAudit([{}, {}]);
  const queries = [];
  db.on('query', (query) => /^select .*`audit`/.test(query.sql) && queries.push(query));
  const filters = [`user=${root.id}`, 'action=sign_in', 'since=2000-01-01', 'until=2100-01-01', 'cursor=Mw'];
  for (let chosen = 0; chosen < 2 ** filters.length; chosen++) {
    const query = filters.filter((_, bit) => chosen & (1 << bit)).join('&');
    t.is((await admin.get(`/admin/audit?${query}`)).status, 200);
    t.not(queries.length, 0);
    for (const { sql, bindings } of queries.splice(0)) {
      const plan = (await db.raw(`explain query plan ${sql}`, bindings)).map(({ detail }) => detail).join('; ');
      const column = /`(actor|target)` = /.exec(sql)?.[1] ?? /(action) = /.exec(sql)?.[1];
      t.notRegex(plan, /SCAN audit|TEMP B-TREE/, sql);
      t.regex(plan, column ? new RegExp(`audit_${column}_id_index`) : /PRIMARY KEY|audit_at_index/, sql);
    }
  }
});
