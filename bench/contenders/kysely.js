import { Kysely, PostgresDialect, SqliteDialect } from 'kysely';
import { inChunks, poolFor, sqliteFor } from './connections.js';

export function open(target) {
  const isSqlite = target.kind === 'sqlite';
  const db = new Kysely({
    dialect: isSqlite
      ? new SqliteDialect({ database: sqliteFor(target) })
      : new PostgresDialect({ pool: poolFor(target) }),
  });
  const users = () => db.selectFrom('users').selectAll();
  const stored = (row) => (isSqlite ? { ...row, active: Number(row.active), created: row.created.toISOString() } : row);
  return {
    get: (id) => users().where('id', '=', id).executeTakeFirst(),
    load: () => users().execute(),
    add: (rows) =>
      db.transaction().execute(async (transaction) => {
        for (const some of inChunks(rows)) await transaction.insertInto('users').values(some.map(stored)).execute();
      }),
    routed: (tenant) =>
      users()
        .where('tenant', '=', tenant)
        .where('active', '=', isSqlite ? 1 : true)
        .orderBy('id')
        .limit(5)
        .execute(),
    close: () => db.destroy(),
  };
}
