import 'reflect-metadata';
import { DataSource, EntitySchema, LessThanOrEqual } from 'typeorm';
import { renamed, tune } from './connections.js';

export async function open(target) {
  const isSqlite = target.kind === 'sqlite';
  const whole = { type: 'integer' };
  const isoText = {
    type: 'text',
    transformer: { to: (date) => date?.toISOString(), from: (stored) => new Date(stored) },
  };
  const User = new EntitySchema({
    name: 'User',
    tableName: 'users',
    columns: {
      id: { ...whole, primary: true },
      tenant: whole,
      name: { type: 'text' },
      email: { type: 'text' },
      age: { ...whole, nullable: true },
      score: { type: 'double precision' },
      active: { type: 'boolean' },
      created: isSqlite ? isoText : { type: 'timestamptz' },
    },
    relations: { posts: { type: 'one-to-many', target: 'Post', inverseSide: 'user' } },
  });
  const Post = new EntitySchema({
    name: 'Post',
    tableName: 'posts',
    columns: { id: { ...whole, primary: true }, title: { type: 'text' } },
    relations: { user: { type: 'many-to-one', target: 'User', joinColumn: { name: 'user_id' } } },
  });
  const where = isSqlite
    ? { type: 'better-sqlite3', database: target.address, prepareDatabase: tune }
    : { type: 'postgres', url: target.address, schema: target.schema };
  const source = await new DataSource({ ...where, entities: [User, Post] }).initialize();
  const users = source.getRepository(User);
  return {
    get: (id) => users.findOneBy({ id }),
    load: () => users.find(),
    add: (rows) => users.save(users.create(rows), { chunk: 500 }),
    async change(count) {
      const found = await users.findBy({ id: LessThanOrEqual(count) });
      for (const user of found) user.name = renamed(user);
      await users.save(found, { chunk: 500 });
    },
    routed: (tenant) => users.find({ where: { tenant, active: true }, order: { id: 'ASC' }, take: 5 }),
    family: (tenant) => users.find({ where: { tenant }, relations: { posts: true } }),
    close: () => source.destroy(),
  };
}
