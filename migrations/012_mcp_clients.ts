import type { Knex } from 'knex';

export async function up(knex: Knex): Promise<void> {
  await knex.schema.createTable('mcp_clients', (table) => {
    table.text('id').primary();
    for (const name of ['name', 'redirect_uris']) table.text(name).notNullable();
    for (const name of ['secret_hash', 'network']) table.text(name);
    for (const name of ['shown_at', 'approved_at']) table.bigInteger(name);
    table.bigInteger('created_at').notNullable();
    table.bigInteger('expires_at').notNullable().index();
  });
}

export async function down(knex: Knex): Promise<void> {
  // Without their clients they would be taken for sign-ins at the app itself.
  await knex('app_sign_ins').whereRaw('client_id <> app').delete();
  await knex.schema.dropTable('mcp_clients');
}
