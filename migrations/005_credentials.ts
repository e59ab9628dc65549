import type { Knex } from 'knex';

function owner(table: Knex.CreateTableBuilder): Knex.ColumnBuilder {
  const column = table.text('user_id').notNullable();
  column.references('users.id').onDelete('CASCADE');
  return column;
}

export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('tokens', (table) => {
    table.text('id').primary();
    owner(table).index();
    table.text('name').notNullable();
    table.text('secret_hash').notNullable();
    table.text('app');
    table.bigInteger('created_at').notNullable();
    table.bigInteger('last_seen_at');
    table.bigInteger('expires_at').index();
  });
  await knex.schema.createTable('links', (table) => {
    table.text('id').primary();
    owner(table).index();
    table.text('purpose').notNullable();
    table.text('secret_hash').notNullable();
    table.bigInteger('expires_at').notNullable().index();
  });
  await knex.schema.createTable('provider_accounts', (table) => {
    table.text('id').primary();
    owner(table);
    table.text('method').notNullable();
    table.text('issuer').notNullable();
    table.text('subject').notNullable();
    table.bigInteger('created_at').notNullable();
    table.unique(['issuer', 'subject']);
    table.unique(['user_id', 'issuer']);
  });
  await knex.schema.createTable('passkeys', (table) => {
    table.text('id').primary();
    owner(table).index();
    table.text('name').notNullable();
    table.text('credential_id').notNullable().unique();
    table.text('public_key').notNullable();
    table.bigInteger('counter').notNullable();
    table.text('transports').notNullable();
    table.bigInteger('created_at').notNullable();
    table.bigInteger('last_used_at');
  });
  await knex.schema.createTable('totp', (table) => {
    owner(table).primary();
    table.text('sealed_seed').notNullable();
    table.bigInteger('last_step').notNullable();
    table.bigInteger('created_at').notNullable();
  });
  await knex.schema.createTable('recovery_codes', (table) => {
    table.text('id').primary();
    owner(table).index();
    table.text('secret_hash').notNullable();
  });
  await knex.schema.createTable('signing_keys', (table) => {
    table.text('id').primary();
    table.text('sealed_key').notNullable();
    table.bigInteger('created_at').notNullable();
  });
}

export async function down(knex: Knex): Promise<void> {
  for (const table of ['signing_keys', 'recovery_codes', 'totp', 'passkeys', 'provider_accounts', 'links', 'tokens']) {
    await knex.schema.dropTable(table);
  }
}
