import type { Knex } from 'knex';

export async function up(knex: Knex): Promise<void> {
  await knex.schema.alterTable('users', (table) => {
    table.text('kind').notNullable().defaultTo('person');
  });
  await knex.schema.alterTable('tokens', (table) => {
    table.bigInteger('expiry_mailed_at');
  });
}

export async function down(knex: Knex): Promise<void> {
  // Without their kind they would be taken for people.
  await knex('users').where({ kind: 'service' }).delete();
  await knex.raw('alter table tokens drop column expiry_mailed_at');
  await knex.raw('alter table users drop column kind');
}
