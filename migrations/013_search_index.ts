import type { Knex } from 'knex';

// A search for part of a name reads everyone. With this it reads one narrow index in order, and not the table.
export async function up(knex: Knex): Promise<void> {
  await knex.schema.alterTable('users', (table) => table.index(['email', 'name', 'kind'], 'users_search'));
}

export async function down(knex: Knex): Promise<void> {
  await knex.raw('drop index users_search');
}
