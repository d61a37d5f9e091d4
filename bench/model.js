import { belongsTo, boolean, entity, hasMany, insert, integer, real, text, timestamp } from 'shardwise';
import { range } from './measure.js';

export class User extends entity(
  'users',
  {
    id: integer().primaryKey(),
    tenant: integer(),
    name: text(),
    email: text(),
    age: integer().nullable(),
    score: real(),
    active: boolean(),
    created: timestamp(),
    posts: () => hasMany(Post, { inverse: 'user' }),
  },
  { shardKey: 'tenant' },
) {}

export class Post extends entity(
  'posts',
  {
    id: integer().primaryKey(),
    userId: integer().references(() => User.c.id),
    title: text(),
    user: () => belongsTo(User, { inverse: 'posts' }),
  },
  { shardWith: 'userId' },
) {}

export const ENTITIES = [User, Post];
export const TENANTS = 1000;

export const userRows = (count, first = 1) =>
  range(count, first).map((id) => ({
    id,
    tenant: id % TENANTS,
    name: `user ${id}`,
    email: `user${id}@example.com`,
    age: id % 7 === 0 ? null : 18 + (id % 60),
    score: id / 8,
    active: id % 3 !== 0,
    created: new Date(1_700_000_000_000 + id * 1000),
  }));

export const fillUsers = (cluster, count) =>
  cluster.transaction((session) => session.execute(insert(User).values(userRows(count))));
