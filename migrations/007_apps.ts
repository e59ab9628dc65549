import type { Knex } from 'knex';

const ADDED = {
  users: ['guest_since', 'active_until'],
  sessions: ['second_factor_at'],
  tokens: ['second_factor_at'],
};

// An app is named with no foreign key, since it may be one from instance.yaml.
export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('apps', (table) => {
    table.text('id').primary();
    table.text('name').notNullable().unique();
    table.text('settings').notNullable();
    table.bigInteger('created_at').notNullable();
  });
  await knex.schema.createTable('app_icons', (table) => {
    table.text('id').primary().references('apps.id').onDelete('CASCADE');
    table.text('hash').notNullable();
    table.text('content').notNullable();
  });
  await knex.schema.createTable('applied_file', (table) => {
    table.integer('id').primary();
    table.text('apps').notNullable();
    table.text('other_settings').notNullable();
  });
  for (const name of ['grants', 'access_requests']) {
    await knex.schema.createTable(name, (table) => {
      table.text('id').primary();
      table.text('user_id').notNullable().references('users.id').onDelete('CASCADE');
      table.text('app').notNullable().index();
      table.bigInteger('created_at').notNullable();
      if (name === 'grants') table.bigInteger('expires_at').index();
      else table.text('reason').notNullable();
      table.unique(['user_id', 'app']);
    });
  }
  for (const [name, columns] of Object.entries(ADDED)) {
    await knex.schema.alterTable(name, (table) => {
      for (const column of columns) table.bigInteger(column);
    });
  }
  await knex.schema.alterTable('state', (table) => {
    table.bigInteger('apps_version').notNullable().defaultTo(0);
    table.bigInteger('reloads').notNullable().defaultTo(0);
  });
  await knex.schema.alterTable('audit', (table) => {
    table.text('app');
    table.index(['app', 'id'], 'audit_app_index', { predicate: knex.whereNotNull('app') });
  });
}

export async function down(knex: Knex): Promise<void> {
  await knex.raw('drop index audit_app_index');
  for (const [name, columns] of Object.entries({ ...ADDED, state: ['apps_version', 'reloads'], audit: ['app'] }))
    for (const column of columns) await knex.raw('alter table ?? drop column ??', [name, column]);
  for (const name of ['access_requests', 'grants', 'applied_file', 'app_icons', 'apps'])
    await knex.schema.dropTable(name);
}
