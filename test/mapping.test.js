import test from 'ava';
import {
  belongsTo,
  createCluster,
  decimal,
  entity,
  hasMany,
  integer,
  json,
  MappingError,
  manyToMany,
  select,
  sql,
  subentity,
  text,
} from 'shardwise';
import { sqlite } from 'shardwise/sqlite';
import { keyed, Person, sharded } from './support/models.js';

const id = () => integer().primaryKey();
const withFields = (fields, options) => () => [class Thing extends entity('things', fields, options) {}, Person];
const toPerson = (options) => integer().references(() => Person.c.id, options);

function pair(relationship, childFields = {}) {
  class Parent extends entity('parents', { ...keyed(), children: () => relationship(Child) }, sharded) {}
  class Child extends entity(
    'children',
    { ...keyed(), parentId: integer().references(() => Parent.c.id), ...childFields },
    sharded,
  ) {}
  return [Parent, Child];
}

function joined(fields, options) {
  class Base extends entity('bases', { id: id(), type: text() }, { discriminator: 'type', identity: 'base' }) {}
  return [Base, class Sub extends subentity(Base, fields(Base), { identity: 'sub', table: 'subs', ...options }) {}];
}

const BROKEN = {
  'no primary key': [withFields({ name: text() }), /Thing has no primary key/],
  'an unknown shard key': [withFields({ id: id() }, { shardKey: 'tenant' }), /shardKey of Thing names 'tenant'/],
  'a nullable shard key': [withFields({ id: id(), tenant: integer().nullable() }, sharded), /Thing\.tenant/],
  'two placements': [withFields(keyed(), { ...sharded, replicated: true }), /only one of/],
  'a misspelt option': [withFields(keyed(), { shardkey: 'tenant' }), /no option 'shardkey'/],
  'a unique rule without the shard key': [
    withFields({ ...keyed(), email: text().unique() }, sharded),
    /Thing\.email.*unique\('shard'\)/,
  ],
  'a unique index without the shard key': [
    withFields({ ...keyed(), a: text() }, { ...sharded, indexes: [{ fields: ['a', 'id'], unique: true }] }),
    /Thing\.a/,
  ],
  'shardWith without a foreign key': [
    withFields({ id: id(), other: integer() }, { shardWith: 'other' }),
    /Thing\.other.*references/,
  ],
  'a constraint between placements': [withFields({ id: id(), personId: toPerson() }), /Thing\.personId.*crossShard/],
  'a foreign key of another type': [
    withFields({ ...keyed(), personId: text().references(() => Person.c.id) }, sharded),
    /Thing\.personId is text/,
  ],
  'a foreign key to no unique rule': [
    withFields({ ...keyed(), age: integer().references(() => Person.c.age) }, sharded),
    /Person\.age/,
  ],
  'set null on a required column': [
    withFields({ ...keyed(), personId: toPerson({ onDelete: 'set null' }) }, sharded),
    /nullable/,
  ],
  'an impossible decimal': [withFields({ id: id(), price: decimal(2, 5) }), /Thing\.price/],
  'a default that does not fit': [withFields({ id: id(), n: integer().default('x') }), /Thing\.n/],
  'generated text': [withFields({ id: text().primaryKey().generated() }), /Thing\.id/],
  'a JSON key': [withFields({ id: json().primaryKey() }), /Thing\.id is JSON/],
  'a column type that was not called': [withFields({ id: id(), name: text }), /Thing\.name.*text\(\)/],
  'two fields on one column': [withFields({ id: id(), aB: text(), a_b: text() }), /both use the column/],
  'a name that an engine would cut': [withFields({ id: id(), [`x${'y'.repeat(70)}`]: text() }), /63 bytes/],
  'a value in a definition': [withFields({ id: id(), n: integer().serverDefault(sql`${1}`) }), /Thing\.n/],
  'an entity that is not listed': [
    () => withFields({ ...keyed(), personId: toPerson() }, sharded)().slice(0, 1),
    /Thing\.personId needs Person/,
  ],
  'an unknown inverse': [
    () => pair((Child) => hasMany(Child, { inverse: 'mother' })),
    /Parent\.children names 'mother'/,
  ],
  'several foreign keys': [
    () => {
      const entities = pair((Child) => hasMany(Child), { otherId: integer().references(() => entities[0].c.id) });
      return entities;
    },
    /foreignKey: Child\.parentId, Child\.otherId/,
  ],
  'no foreign key': [() => pair((Child) => belongsTo(Child)), /needs a foreign key from Parent to Child/],
  'many-to-many without through': [() => pair((Child) => manyToMany(Child)), /through/],
  'delete-orphan on the many side': [
    withFields(
      { ...keyed(), personId: toPerson(), person: () => belongsTo(Person, { cascade: ['delete-orphan'] }) },
      sharded,
    ),
    /singleParent/,
  ],
  'a joined table without a key to its parent': [
    () => joined(() => ({ extra: text() })),
    /no foreign key.*inheritCondition/,
  ],
  'a joined table with two keys to its parent': [
    () => joined((Base) => ({ id: id().references(() => Base.c.id), mentorId: integer().references(() => Base.c.id) })),
    /several foreign keys.*inheritCondition/,
  ],
  'two classes with one identity': [
    () => joined((Base) => ({ id: id().references(() => Base.c.id) }), { identity: 'base' }),
    /same identity/,
  ],
};

for (const [title, [declare, message]] of Object.entries(BROKEN)) {
  test(`a mapping with ${title} is refused`, (t) => {
    t.throws(() => createCluster({ shards: { a: sqlite(':memory:') }, entities: declare() }), {
      instanceOf: MappingError,
      message,
    });
  });
}

test('an entity that the cluster does not list is refused by name', async (t) => {
  const cluster = createCluster({ shards: { a: sqlite(':memory:') }, entities: [] });
  t.teardown(() => cluster.close());
  await t.throwsAsync(cluster.session().all(select(Person)), {
    instanceOf: MappingError,
    message: /Person is not among/,
  });
});

test('one class serves several clusters at once', async (t) => {
  const clusters = ['x', 'y'].map((shard) =>
    createCluster({ shards: { [shard]: sqlite(':memory:') }, entities: [Person] }),
  );
  t.teardown(() => Promise.all(clusters.map((cluster) => cluster.close())));
  for (const [i, cluster] of clusters.entries()) {
    await cluster.createSchema();
    await cluster.transaction((session) => session.add(new Person({ id: 1, tenant: 1, name: `in ${i}` })));
  }
  t.deepEqual(await Promise.all(clusters.map(async (cluster) => (await cluster.session().get(Person, 1)).name)), [
    'in 0',
    'in 1',
  ]);
});
