// A statement inside another keeps its meaning, and the session's rules.
import {
  aliased,
  count,
  deleteFrom,
  entity,
  exists,
  InvalidStatementError,
  InvalidValueError,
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
