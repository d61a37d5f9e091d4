import { MikroORM as OverSqlite } from '@mikro-orm/better-sqlite';
import { EntitySchema, Type } from '@mikro-orm/core';
import { MikroORM as OverPostgres } from '@mikro-orm/postgresql';
import { PRAGMAS, renamed } from './connections.js';

class IsoText extends Type {
  convertToDatabaseValue(date) {
    return date instanceof Date ? date.toISOString() : date;
  }

  convertToJSValue(stored) {
    return new Date(stored);
  }
}

export async function open(target) {
  const isSqlite = target.kind === 'sqlite';
  const id = { type: 'number', primary: true, autoincrement: false };
  const User = new EntitySchema({
    name: 'User',
    tableName: 'users',
    properties: {
      id,
      tenant: { type: 'number' },
      name: { type: 'text' },
      email: { type: 'text' },
      age: { type: 'number', nullable: true },
      score: { type: 'double' },
      active: { type: 'boolean' },
      created: { type: isSqlite ? IsoText : 'Date' },
      posts: { kind: '1:m', entity: 'Post', mappedBy: 'user' },
    },
  });
  const Post = new EntitySchema({
    name: 'Post',
    tableName: 'posts',
    properties: { id, title: { type: 'text' }, user: { kind: 'm:1', entity: 'User' } },
  });
  const entities = [User, Post];
  const orm = await (isSqlite
    ? OverSqlite.init({ entities, dbName: target.address })
    : OverPostgres.init({ entities, clientUrl: target.address, schema: target.schema }));
  for (const pragma of isSqlite ? PRAGMAS : []) await orm.em.getConnection().execute(`pragma ${pragma}`);
  return {
    get: (key) => orm.em.fork().findOne(User, key),
    load: () => orm.em.fork().findAll(User),
    add(rows) {
      const em = orm.em.fork();
      for (const row of rows) em.create(User, row);
      return em.flush();
    },
    async change(count) {
      const em = orm.em.fork();
      for (const user of await em.find(User, { id: { $lte: count } })) user.name = renamed(user);
      await em.flush();
    },
    routed: (tenant) => orm.em.fork().find(User, { tenant, active: true }, { orderBy: { id: 'asc' }, limit: 5 }),
    family: (tenant) => orm.em.fork().find(User, { tenant }, { populate: ['posts'] }),
    close: () => orm.close(),
  };
}
