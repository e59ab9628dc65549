import type { Knex } from 'knex';

export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('state', (table) => {
    table.integer('id').primary();
    table.bigInteger('last_invalidation').notNullable();
    table.bigInteger('setup_closed_at');
  });
  await knex('state').insert({ id: 1, last_invalidation: 0 });

  await knex.schema.createTable('invalidations', (table) => {
    table.bigInteger('id').primary();
    table.text('user_id').notNullable();
    table.bigInteger('expires_at').notNullable().index();
  });
  await knex.schema.createTable('rate_limits', (table) => {
    table.text('id').primary();
    table.integer('points').notNullable();
    table.bigInteger('expires_at').notNullable().index();
  });
}

export async function down(knex: Knex): Promise<void> {
  await knex.schema.dropTable('rate_limits').dropTable('invalidations').dropTable('state');
}
