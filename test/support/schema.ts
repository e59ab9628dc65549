/** The tables that the database really has, on either engine. */
export function tableNames(db) {
  return db.client.dialect === 'postgresql'
    ? db('pg_tables').where({ schemaname: 'public' }).pluck('tablename')
    : db('sqlite_master').where({ type: 'table' }).whereNot({ name: 'sqlite_sequence' }).pluck('name');
}
