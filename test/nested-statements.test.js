// A statement inside another keeps its meaning, and the session's rules.
import {
  aliased,
  and,
  count,
  deleteFrom,
  entity,
  exists,
  InvalidStatementError,
  InvalidValueError,
  identityToken,
  insert,
  integer,
  onShard,
  select,
  sql,
  subentity,
  TenantViolationError,
  text,
  UniqueViolationError,
  unionAll,
  update,
} from 'shardwise';
import { everywhere, onSqlite, refuses } from './support/clusters.js';
import { folders, keyed, Person, people, sharded } from './support/models.js';

const { id, tenant, name, age } = Person.c;

onSqlite("a tenant's write cannot hold a whole raw statement", async (t, open) => {
  const { cluster, save } = await open([Person]);
  await save(...people());
  const raw = sql`select id + 100 as id, name from people`;
  const anyName = select(name).fromStatement(raw).limit(1).scalar();
  for (const statement of [
    insert(Person).values(select({ id, name }).fromStatement(raw)),
    insert(Person)
      .values({ id: 1, name: 'x' })
      .onConflict({ set: { name: anyName } }),
    update(Person).set({ name: anyName }),
    update(Person).set({ age: 1 }).returning(anyName),
    deleteFrom(Person).where(exists(select(name).fromStatement(raw))),
  ])
    await refuses(
      t,
      TenantViolationError,
      () => cluster.transaction((session) => session.execute(statement), { tenant: 1 }),
      /allowRawSql/,
    );
});

everywhere("a tenant's bulk delete cannot leave rows without a tenant", async (t, open) => {
  const { Folder, File, entities } = folders({ onDelete: 'set null' });
  const { cluster, save } = await open(entities);
  await save(new Folder({ tenant: 1, id: 1, files: [new File({ id: 1 })] }), new Folder({ tenant: 1, id: 2 }));
  const remove = (key) =>
    cluster.transaction((session) => session.execute(deleteFrom(Folder).where(Folder.c.id.eq(key))), { tenant: 1 });
  await refuses(t, TenantViolationError, () => remove(1), /no tenant/);
  t.is((await remove(2)).rowCount, 1);
});

everywhere("merging by the key of another tenant's row is a violation", async (t, open) => {
  const { cluster, save } = await open([Person]);
  await save(...people());
  await refuses(t, TenantViolationError, () => cluster.session({ tenant: 1 }).merge(new Person({ id: 3, name: 'x' })));
});

onSqlite("an insert's select can neither write nor name a shard", async (t) => {
  const copy = select({ id, tenant, name });
  await refuses(t, InvalidStatementError, () => insert(Person).values(copy.fromStatement(deleteFrom(Person))));
  await refuses(t, InvalidStatementError, () => insert(Person).values(copy.options(onShard('a'))));
});

everywhere('a subclass over a select of its base has only the rows of its class', async (t, open) => {
  class Pet extends entity(
    'pets',
    { ...keyed(), type: text() },
    { ...sharded, discriminator: 'type', identity: 'pet' },
  ) {}
  class Cat extends subentity(Pet, { lives: integer() }, { identity: 'cat' }) {}
  const { session, save } = await open([Pet, Cat]);
  await save(new Pet({ tenant: 1, id: 1 }), new Cat({ tenant: 2, id: 2, lives: 9 }));
  const cats = aliased(Cat, select(Pet).subquery());
  t.is((await session.one(select(cats))).lives, 9);
  t.is(await session.one(select(count()).from(cats)), 1);
  t.is(await session.one(select(Pet).fromSelf(count(Cat.c.id))), 1);
  t.is((await session.one(select(Pet).fromSelf(Cat))).lives, 9);
  await refuses(t, InvalidStatementError, () => select(Cat).fromStatement(select(Pet)), /base class/);
});

everywhere('a stream goes on after a savepoint in its loop has failed', async (t, open) => {
  const { session } = await open([Person]);
  const rows = Array.from({ length: 2500 }, (_, i) => ({ tenant: 2, id: i, name: 'n' }));
  await session.execute(insert(Person).values(rows));
  let seen = 0;
  for await (const _ of session.stream(select(id).where(tenant.eq(2))))
    if (++seen === 5)
      await refuses(t, UniqueViolationError, () =>
        session.savepoint(() => session.execute(insert(Person).values(rows[0]))),
      );
  t.is(seen, rows.length);
});

onSqlite("a page refuses the cursor of another expression's order", async (t, open) => {
  const { session, save } = await open([Person]);
  await save(...people());
  const { next } = await session.page(select(Person).orderBy(age.plus(1)), { size: 2 });
  await refuses(t, InvalidValueError, () =>
    session.page(select(Person).orderBy(id.times(-1)), { size: 2, after: next }),
  );
});

onSqlite('a numeral in raw SQL is not taken for an aggregate', async (t, open) => {
  const { session, save } = await open([Person]);
  await save(...people());
  const other = aliased(Person);
  const hasElder = exists(select(sql`1`).from(other).where(other.c.age.gt(age)));
  t.is(await session.one(select(count()).from(Person).where(hasElder)), 4);
});

onSqlite('a union folded from hundreds of selects is flat', async (t, open) => {
  const { session, save } = await open([Person]);
  await save(...people());
  const all = Array.from({ length: 600 }, () => select(name).where(tenant.eq(3))).reduce((a, b) => unionAll(a, b));
  t.deepEqual(await session.all(all), Array(600).fill('ed'));
});

/** Each shard has a folder 1 with a file 1. Shard b also has a second file in it, and one that is in no folder. */
async function openTwins(open) {
  const { Folder, File, entities } = folders();
  const db = await open(entities);
  const files = (tenant) => (tenant === 2 ? [1, 2, 3] : [1]).map((id) => new File({ id }));
  await db.save(...[1, 2, 3].map((tenant) => new Folder({ tenant, id: 1, name: `f${tenant}`, files: files(tenant) })));
  await db.cluster.transaction((session) =>
    session.execute(update(File).set({ folderId: null }).where(File.c.id.eq(3))),
  );
  return { ...db, Folder, File };
}

everywhere("an IN along a foreign key means the row's own shard, with a limit too", async (t, open) => {
  const { session, Folder, File } = await openTwins(open);
  const shardsOf = (condition, options) =>
    session.all(select(identityToken(File)).from(File).where(condition).orderBy(identityToken(File)), options);
  const first = select(Folder.c.id).orderBy(Folder.c.name).limit(1);
  t.deepEqual(await shardsOf(File.c.folderId.in(first)), ['a']);
  t.deepEqual(await shardsOf(File.c.folderId.in(first.offset(1))), ['b', 'b']);
  t.deepEqual(await shardsOf(File.c.folderId.notIn(first)), ['b', 'b', 'c']);
  t.deepEqual(await shardsOf(File.c.folderId.in(first), { shard: 'b' }), ['b', 'b']);
  t.deepEqual(await shardsOf(File.c.folderId.notIn(first), { shard: 'b' }), []);
  const ofFile = (id) => select(File.c.folderId).where(File.c.id.eq(id)).limit(1);
  t.deepEqual(await session.all(select(Folder.c.name).where(Folder.c.id.in(ofFile(2)))), ['f2']);
  t.deepEqual(await session.all(select(Folder.c.name).where(Folder.c.id.notIn(ofFile(3)))), []);
  const isInFirst = File.c.folderId.in(first);
  const sizes = select(count()).from(File).orderBy(count());
  t.deepEqual(await session.all(sizes.groupBy(isInFirst).having(isInFirst.isNotNull())), [1, 3]);
  t.deepEqual(await session.all(sizes.groupBy(File.c.folderId, identityToken(File)).having(isInFirst)), [1]);
  // A group of equal ids has no one shard.
  t.deepEqual(await session.all(sizes.groupBy(File.c.folderId).having(isInFirst)), [4]);
  t.is((await session.execute(deleteFrom(File).where(isInFirst))).rowCount, 1);
});

everywhere("a grouped select can follow a foreign key from an outer join's far side", async (t, open) => {
  const { session, Folder, File } = await openTwins(open);
  session.add(new File({ id: 4, hidden: true, folder: await session.get(Folder, 1, { shard: 'c' }) }));
  const sibling = aliased(File);
  const siblings = select(count()).from(sibling).where(sibling.c.folderId.eq(Folder.c.id)).scalar();
  const statement = select({ name: Folder.c.name, shown: count(), siblings })
    .from(File)
    .leftJoin(Folder, and(File.c.folderId.eq(Folder.c.id), File.c.hidden.eq(false)))
    .groupBy(Folder)
    .orderBy(Folder.c.name);
  const rows = async (options) => (await session.all(statement, options)).map(Object.values);
  t.deepEqual(await rows(), [
    [null, 2, 0],
    ['f1', 1, 1],
    ['f2', 2, 2],
    ['f3', 1, 2],
  ]);
  for (const [shard, own] of [
    ['b', ['f2', 2, 2]],
    ['c', ['f3', 1, 2]],
  ])
    t.deepEqual(await rows({ shard }), [[null, 1, 0], own]);
});
