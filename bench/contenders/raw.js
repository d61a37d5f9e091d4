import { poolFor, renamed, sqliteFor } from './connections.js';

function withPosts(users, posts) {
  const byId = new Map(users.map((user) => [user.id, Object.assign(user, { posts: [] })]));
  for (const post of posts) byId.get(post.user_id).posts.push(post);
  return users;
}

function onSqlite(target) {
  const database = sqliteFor(target);
  const [get, all, first, add, rename, routed, users, posts] = [
    'select * from users where id = ?',
    'select * from users',
    'select * from users where id <= ?',
    'insert into users values (?, ?, ?, ?, ?, ?, ?, ?)',
    'update users set name = ? where id = ?',
    'select * from users where tenant = ? and active order by id limit 5',
    'select * from users where tenant = ?',
    'select posts.* from posts join users on users.id = user_id where tenant = ?',
  ].map((sql) => database.prepare(sql));
  return {
    get: async (id) => get.get(id),
    load: async () => all.all(),
    add: database.transaction((rows) => {
      for (const row of rows)
        add.run(
          row.id,
          row.tenant,
          row.name,
          row.email,
          row.age,
          row.score,
          Number(row.active),
          row.created.toISOString(),
        );
    }),
    change: database.transaction((count) => {
      for (const user of first.all(count)) rename.run(renamed(user), user.id);
    }),
    routed: async (tenant) => routed.all(tenant),
    family: async (tenant) => withPosts(users.all(tenant), posts.all(tenant)),
    close: () => database.close(),
  };
}

function onPostgres(target) {
  const pool = poolFor(target);
  const query = async (name, text, values, client = pool) => (await client.query({ name, text, values })).rows;
  async function inTransaction(work) {
    const client = await pool.connect();
    await client.query('begin');
    await work(client);
    await client.query('commit');
    client.release();
  }
  const arrays =
    '$1::bigint[], $2::bigint[], $3::text[], $4::text[], $5::bigint[], $6::float8[], $7::boolean[], $8::timestamptz[]';
  return {
    get: async (id) => (await query('get', 'select * from users where id = $1', [id]))[0],
    load: () => query('load', 'select * from users'),
    add: (rows) =>
      inTransaction((client) =>
        query(
          'add',
          `insert into users select * from unnest(${arrays})`,
          Object.keys(rows[0]).map((key) => rows.map((row) => row[key])),
          client,
        ),
      ),
    change: (count) =>
      inTransaction(async (client) => {
        const users = await query('first', 'select * from users where id <= $1', [count], client);
        const text =
          'update users set name = given.name from unnest($1::bigint[], $2::text[]) as given (id, name) where users.id = given.id';
        await query('rename', text, [users.map(({ id }) => id), users.map(renamed)], client);
      }),
    routed: (tenant) =>
      query('routed', 'select * from users where tenant = $1 and active order by id limit 5', [tenant]),
    async family(tenant) {
      const users = await query('users', 'select * from users where tenant = $1', [tenant]);
      return withPosts(
        users,
        await query('posts', 'select * from posts where user_id = any ($1)', [users.map(({ id }) => id)]),
      );
    },
    close: () => pool.end(),
  };
}

export const open = (target) => (target.kind === 'sqlite' ? onSqlite(target) : onPostgres(target));
