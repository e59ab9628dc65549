import type { Knex } from 'knex';

// The rule is written out here, since a migration must do the same in every later release.
const RESERVED = ['admin', 'administrator', 'root'];

function plainName(email: string): string {
  const letters = email.slice(0, email.indexOf('@')).normalize('NFKD').replace(/\p{M}/gu, '').toLowerCase();
  const plain = letters.replace(/[^a-z0-9]+/g, (signs) => (/^[._]$/.test(signs) ? signs : '-'));
  return plain.slice(0, 32).replace(/^[._-]|[._-]$/g, '') || 'user';
}

export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('usernames', (table) => {
    table.text('id').primary();
    table.text('user_id').notNullable();
  });
  await knex.schema.alterTable('users', (table) => {
    table.text('username');
  });
  const taken = new Set<string>();
  for (const { id, email, role } of await knex('users').orderBy(['created_at', 'id']).select('id', 'email', 'role')) {
    const base = plainName(email);
    let username = base;
    for (let number = 2; taken.has(username) || (role !== 'admin' && RESERVED.includes(username)); number++)
      username = `${base}${number}`;
    taken.add(username);
    await knex('users').where({ id }).update({ username });
    await knex('usernames').insert({ id: username, user_id: id });
  }
  await knex.raw('create unique index users_username_unique on users (username)');
}

export async function down(knex: Knex): Promise<void> {
  await knex.raw('drop index users_username_unique');
  await knex.raw('alter table users drop column username');
  await knex.schema.dropTable('usernames');
}
