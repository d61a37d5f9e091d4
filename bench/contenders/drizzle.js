import { and, eq, relations } from 'drizzle-orm';
import { drizzle as overSqlite } from 'drizzle-orm/better-sqlite3';
import { drizzle as overPostgres } from 'drizzle-orm/node-postgres';
import { bigint, boolean, doublePrecision, pgTable, text as pgText, timestamp } from 'drizzle-orm/pg-core';
import { customType, integer, real, sqliteTable, text } from 'drizzle-orm/sqlite-core';
import { inChunks, poolFor, sqliteFor } from './connections.js';

const isoText = customType({
  dataType: () => 'text',
  toDriver: (date) => date.toISOString(),
  fromDriver: (stored) => new Date(stored),
});
const COLUMNS = {
  sqlite: { table: sqliteTable, whole: integer, text, real, flag: () => integer({ mode: 'boolean' }), moment: isoText },
  postgres: {
    table: pgTable,
    whole: (name = '') => bigint(name, { mode: 'number' }),
    text: pgText,
    real: doublePrecision,
    flag: boolean,
    moment: () => timestamp({ withTimezone: true }),
  },
};

function schemaFor({ table, whole, text, real, flag, moment }) {
  const users = table('users', {
    id: whole().primaryKey(),
    tenant: whole(),
    name: text(),
    email: text(),
    age: whole(),
    score: real(),
    active: flag(),
    created: moment(),
  });
  const posts = table('posts', { id: whole().primaryKey(), userId: whole('user_id'), title: text() });
  return {
    users,
    posts,
    ofUsers: relations(users, ({ many }) => ({ posts: many(posts) })),
    ofPosts: relations(posts, ({ one }) => ({ user: one(users, { fields: [posts.userId], references: [users.id] }) })),
  };
}

export function open(target) {
  const isSqlite = target.kind === 'sqlite';
  const schema = schemaFor(COLUMNS[target.kind]);
  const client = isSqlite ? sqliteFor(target) : poolFor(target);
  const db = (isSqlite ? overSqlite : overPostgres)(client, { schema });
  const { users } = schema;
  const addAtOnce = (rows) => (transaction) => {
    for (const some of inChunks(rows)) transaction.insert(users).values(some).run();
  };
  const add = (rows) => async (transaction) => {
    for (const some of inChunks(rows)) await transaction.insert(users).values(some);
  };
  return {
    get: async (id) => (await db.select().from(users).where(eq(users.id, id)))[0],
    load: async () => db.select().from(users),
    add: (rows) => db.transaction((isSqlite ? addAtOnce : add)(rows)),
    routed: async (tenant) =>
      db
        .select()
        .from(users)
        .where(and(eq(users.tenant, tenant), eq(users.active, true)))
        .orderBy(users.id)
        .limit(5),
    family: async (tenant) => db.query.users.findMany({ where: eq(users.tenant, tenant), with: { posts: true } }),
    close: () => (isSqlite ? client.close() : client.end()),
  };
}
