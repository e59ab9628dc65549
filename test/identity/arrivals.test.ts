import test from 'ava';
import { batched } from '../../server/core/batches.ts';
import { updateUser } from '../../server/identity/users/changes.ts';
import { send } from '../support/browser.ts';
import { startGatehouse } from '../support/gatehouse.ts';
import { eventually } from '../support/loopback.ts';

test('people who arrive together share a transaction, and each gets their own account, session and entries', async (t) => {
  const { edge, url, services, addUser, audit, db } = await startGatehouse(t, { cloudflare: true });
  const gone = await addUser('gone@example.com');
  await updateUser(services, {}, gone.id, { active: false });
  const emails = [
    'ann@example.com',
    'ann@example.org',
    'ann2@example.com',
    'root@example.com',
    'ann@example.com',
    'ada@bücher.example',
    'ada@xn--bcher-kva.example',
    gone.email,
  ];
  const assertions = await Promise.all(emails.map((email) => edge.headersFor(email)));
  const ask = (headers, index) =>
    send(`${url}/auth/me`, { headers: { ...headers, 'x-forwarded-for': `192.0.2.${index}` } });

  // They gather while the write lock is held.
  const { write } = services.db;
  let release: (value?: unknown) => void;
  const held = write(
    () =>
      new Promise((resolve) => {
        release = resolve;
      }),
  );
  await eventually(() => release);
  let writes = 0;
  services.db.write = (work) => {
    writes++;
    return write(work);
  };
  const asked = assertions.map(ask);
  // The last is refused by reading alone, by when the others wait for the lock.
  await asked.at(-1);
  release();
  const replies = await Promise.all(asked);
  await held;

  t.deepEqual(
    replies.map(({ status }) => status),
    [200, 200, 200, 200, 200, 200, 200, 401],
  );
  t.deepEqual(
    replies.slice(0, 5).map(({ json }) => json.email),
    emails.slice(0, 5),
  );
  t.is(replies[0].json.id, replies[4].json.id);
  t.is(replies[5].json.id, replies[6].json.id);
  const usernames = await db('users').pluck('username');
  t.is(new Set(usernames).size, 6);
  t.false(usernames.includes('root'));
  t.is((await db('sessions')).length, 7);
  const signIns = await audit('sign_in');
  for (const index of [1, 2, 3])
    t.like(
      signIns.find(({ target }) => target === emails[index]),
      { actor: emails[index], address: `192.0.2.${index}` },
    );
  t.like(
    (await audit('user.created')).find(({ target }) => target === emails[1]),
    { actor: emails[1], address: '192.0.2.1' },
  );
  t.true(writes < 7, `${writes} transactions`);
});

test('a batch answers in order, and one input that fails takes no other with it', async (t) => {
  const batches = [];
  const half = batched(async (close) => {
    const numbers = close() as number[];
    batches.push([...numbers]);
    if (numbers.includes(7)) throw new Error('odd');
    return numbers.map((number) => number / 2);
  });
  t.deepEqual(await Promise.all([2, 4, 6].map(half)), [1, 2, 3]);
  t.deepEqual(await Promise.all([8, 7].map((number) => half(number).catch(({ message }) => message))), [4, 'odd']);
  t.deepEqual(batches, [[2, 4, 6], [8, 7], [8], [7]]);
});
