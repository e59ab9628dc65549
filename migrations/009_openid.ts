import type { Knex } from 'knex';

export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('app_sign_ins', (table) => {
    table.text('id').primary();
    table.text('user_id').notNullable().references('users.id').onDelete('CASCADE').index();
    table.text('app').notNullable().index();
    // No foreign key: an app keeps its own session for longer, and must still be told when its person leaves.
    table.text('session_id').notNullable();
    for (const name of ['client_id', 'sid', 'method', 'address', 'granted']) table.text(name).notNullable();
    for (const name of ['user_agent', 'logout_uri']) table.text(name);
    for (const name of ['second_factor_at', 'offline_since', 'redeemed_at', 'revoked_at']) table.bigInteger(name);
    for (const name of ['authenticated_at', 'created_at', 'last_used_at']) table.bigInteger(name).notNullable();
    table.bigInteger('expires_at').notNullable().index();
  });
  await knex.schema.createTable('oauth_tokens', (table) => {
    table.text('id').primary();
    table.text('kind').notNullable();
    table.text('client_id').notNullable();
    table.text('sign_in_id').references('app_sign_ins.id').onDelete('CASCADE').index();
    table.text('user_code_hash').index();
    table.text('payload').notNullable();
    table.bigInteger('offline_since');
    table.bigInteger('consumed_at');
    table.bigInteger('expires_at').notNullable().index();
  });
  await knex.schema.createTable('client_secrets', (table) => {
    table.text('id').primary();
    table.text('secret_hash').notNullable();
    table.bigInteger('created_at').notNullable();
  });
  await knex.schema.createTable('openid_keys', (table) => {
    table.text('id').primary();
    table.text('sealed_key').notNullable();
    table.bigInteger('created_at').notNullable();
    table.bigInteger('expires_at');
  });
  await knex.schema.createTable('pending_logouts', (table) => {
    table.text('id').primary();
    // No foreign key: deleting someone is one reason for a logout.
    for (const name of ['app', 'user_id', 'sid']) table.text(name).notNullable();
    table.text('logout_uri');
    table.integer('tries').notNullable();
    table.bigInteger('next_try_at').notNullable().index();
    table.bigInteger('expires_at').notNullable();
  });
  await knex.schema.createTable('openid_failures', (table) => {
    table.text('id').primary();
    table.text('app').notNullable().index();
    for (const name of ['kind', 'detail']) table.text(name).notNullable();
    table.text('email');
    for (const name of ['at', 'expires_at']) table.bigInteger(name).notNullable();
  });
}

export async function down(knex: Knex): Promise<void> {
  const tables = [
    'openid_failures',
    'pending_logouts',
    'openid_keys',
    'client_secrets',
    'oauth_tokens',
    'app_sign_ins',
  ];
  for (const name of tables) await knex.schema.dropTable(name);
}
