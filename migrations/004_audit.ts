import type { Knex } from 'knex';

// People are named by address, with no foreign key, so that an entry outlives them.
export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('audit', (table) => {
    table.bigIncrements('id');
    table.bigInteger('at').notNullable().index();
    table.text('action').notNullable();
    table.text('actor');
    table.text('target');
    table.text('address');
    table.text('method');
    table.text('detail').notNullable();
    table.integer('count').notNullable().defaultTo(1);
    table.text('fold_key');
    table.index(['action', 'id']);
    table.index(['action', 'at', 'method']);
    table.index(['actor', 'id']);
    table.index(['target', 'id']);
    table.index(['fold_key'], 'audit_fold_key_index', { predicate: knex.whereNotNull('fold_key') });
  });
}

export async function down(knex: Knex): Promise<void> {
  await knex.schema.dropTable('audit');
}
