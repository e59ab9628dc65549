import test from 'ava';
import { connect } from '../../server/db/connect.ts';
import { temporaryFolder } from '../support/workspace.ts';

async function openTwo(t) {
  const settings = { dataDir: temporaryFolder(t) };
  const one = connect(settings, { connections: 1 });
  await one.raw('create table notes (id integer primary key, text text)');
  const other = connect(settings, { connections: 1 });
  t.teardown(() => Promise.all([one.destroy(), other.destroy()]));
  return [one, other];
}

test("a reused statement sees others' changes, a new column, and its own count of changed rows", async (t) => {
  const [one, other] = await openTwo(t);
  await one('notes').insert([{ id: 1 }, { id: 2 }]);
  t.deepEqual(await one('notes').first(), { id: 1, text: null });
  await other.raw('alter table notes add column more text');
  await other('notes').update({ more: 'yes' });
  t.deepEqual(await one('notes').first(), { id: 1, text: null, more: 'yes' });

  const counts = await one.transaction((tx) =>
    Promise.all([0, 1, 2, 0].map((above) => tx('notes').where('id', '>', above).update({ text: 'a' }))),
  );
  t.deepEqual(counts, [2, 1, 0, 2]);
});

test('a statement that failed holds no lock and works again, as does one that was pushed out', async (t) => {
  const [one, other] = await openTwo(t);
  await one('notes').insert({ id: 1 });
  await t.throwsAsync(async () => one('notes').insert({ id: 1 }), { code: 'SQLITE_CONSTRAINT' });
  await t.throwsAsync(async () => one('nothing').first(), { message: /no such table/ });
  await other('notes').insert({ id: 2 });
  await one('notes').insert({ id: 3 });
  for (let number = 0; number < 200; number++) await one.raw(`select ${number}`);
  await one('notes').insert({ id: 4 });
  t.deepEqual(await other('notes').pluck('id'), [1, 2, 3, 4]);
});
