import type { Knex } from 'knex';

const CLOCK_COLUMNS = ['trusted_time', 'clock_doubted_since', 'clock_stepped_back_at'];

export async function up(knex: Knex): Promise<void> {
  await knex.schema.alterTable('sessions', (table) => {
    table.text('issuer');
  });
  await knex.schema.alterTable('state', (table) => {
    for (const column of CLOCK_COLUMNS) table.bigInteger(column);
  });
  await knex('state').update({ trusted_time: knex('audit').select('at').orderBy('id', 'desc').limit(1) });
}

// In SQL, since for SQLite Knex would copy and drop the table, and the rows that refer to it would go too.
export async function down(knex: Knex): Promise<void> {
  await knex.raw('alter table sessions drop column issuer');
  for (const column of CLOCK_COLUMNS) await knex.raw('alter table state drop column ??', [column]);
}
