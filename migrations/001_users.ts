import type { Knex } from 'knex';

// In every table a time is milliseconds since 1970, and a flag is the time it was raised: both engines agree on those.
export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('users', (table) => {
    table.text('id').primary();
    table.text('email').notNullable().unique();
    table.text('name').notNullable();
    table.text('role').notNullable().index();
    table.text('groups').notNullable();
    table.text('password_hash');
    table.text('stamp').notNullable();
    table.bigInteger('invited_at');
    table.bigInteger('deactivated_at');
    table.bigInteger('created_at').notNullable();
    table.bigInteger('last_sign_in_at');
  });
}

export async function down(knex: Knex): Promise<void> {
  await knex.schema.dropTable('users');
}
