import type { Knex } from 'knex';

export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('sessions', (table) => {
    table.text('id').primary();
    table.text('user_id').notNullable().index().references('users.id').onDelete('CASCADE');
    table.text('method').notNullable();
    table.text('assertion_id').index();
    table.text('address');
    table.text('user_agent');
    table.bigInteger('authenticated_at').notNullable();
    table.bigInteger('created_at').notNullable();
    table.bigInteger('last_seen_at').notNullable();
    table.bigInteger('expires_at').notNullable().index();
  });
  // No foreign key: a barred assertion stays barred after its person is deleted.
  await knex.schema.createTable('assertions', (table) => {
    table.text('id').primary();
    table.text('user_id').notNullable().index();
    table.bigInteger('barred_at');
    table.bigInteger('expires_at').notNullable().index();
  });
  await knex.schema.createTable('attempts', (table) => {
    table.text('id').primary();
    table.text('purpose').notNullable();
    table.text('binding_hash').notNullable();
    table.text('network').notNullable().index();
    table.text('sealed_data').notNullable();
    table.bigInteger('created_at').notNullable().index();
    table.bigInteger('expires_at').notNullable().index();
  });
}

export async function down(knex: Knex): Promise<void> {
  await knex.schema.dropTable('attempts').dropTable('assertions').dropTable('sessions');
}
