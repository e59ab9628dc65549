import type { Knex } from 'knex';

export async function up(knex: Knex): Promise<void> {
  await knex.schema.alterTable('users', (table) => {
    table.bigInteger('weak_password_at');
  });
  await knex.schema.createTable('invitations', (table) => {
    table.text('id').primary().references('users.id').onDelete('cascade');
    table.text('state').notNullable();
    table.text('asked_by');
    table.integer('tries').notNullable();
    table.text('failure');
    table.bigInteger('busy_until').notNullable().index();
    table.index(['state', 'tries']);
  });
}

export async function down(knex: Knex): Promise<void> {
  await knex.schema.dropTable('invitations');
  await knex.raw('alter table users drop column weak_password_at');
}
