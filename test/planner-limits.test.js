import {
  aliased,
  and,
  count,
  countDistinct,
  deleteFrom,
  exists,
  insert,
  LimitExceededError,
  not,
  or,
  rank,
  select,
  sum,
  tuple,
  union,
  update,
} from 'shardwise';
import { everywhere, onSqlite, refuses } from './support/clusters.js';
import { openPeople, Person } from './support/models.js';

const P = Person.c;
const range = (size) => Array.from({ length: size }, (_, i) => i);
const counted = (condition) => select(count()).from(Person).where(condition);

everywhere("lists of 100,000 values work past every engine's parameter limit", async (t, open) => {
  const { session } = await openPeople(open);
  const all = await session.all(select(Person));
  const numbers = range(100_000);
  t.is(await session.one(counted(P.age.in(numbers))), 5);
  t.is(await session.one(counted(P.name.notIn([...numbers.map(String), 'cy']))), 5);
  t.is(await session.one(counted(tuple(P.id, P.age).in(numbers.map((n) => [1, n])))), 3);
  t.is(await session.one(counted(or(...range(700).map((n) => P.age.in(range(100).map((i) => n * 100 + i)))))), 5);
  t.is((await session.execute(update(Person).set({ pay: 2 }).where(P.age.in(numbers)))).rowCount, 5);
  t.is(
    (await session.execute(deleteFrom(Person).where(P.age.notIn(numbers.slice(30))), { synchronize: 'evaluate' }))
      .rowCount,
    1,
  );
  t.deepEqual(all.filter((person) => session.has(person) && person.pay === '2.00').length, 4);
});

onSqlite('a list of shard keys is split, so that each shard gets only its own', async (t, open) => {
  const { session, events } = await openPeople(open);
  await session.all(select(Person).where(P.tenant.in([1, 2, 3, 4, 5])));
  t.deepEqual(Object.fromEntries(events.map(({ shard, params }) => [shard, params])), { a: [1, 4], b: [2], c: [3] });
});

everywhere('a flat or of 5,000 terms works, and deep nesting is a LimitExceededError', async (t, open) => {
  const { session } = await openPeople(open);
  t.is(await session.one(counted(or(...range(5000).map((n) => and(P.age.eq(n), P.tenant.ne(3)))))), 4);
  t.is(
    await session.one(
      counted(
        range(2000)
          .map((n) => P.age.eq(n))
          .reduce((a, b) => or(a, b)),
      ),
    ),
    5,
  );
  const nested = (depth) => range(depth).reduce((condition) => not(condition), P.age.gt(40));
  t.is(await session.one(counted(nested(150))), 2);
  for (const depth of [250, 50_000]) await refuses(t, LimitExceededError, () => session.one(counted(nested(depth))));
  const wrapped = (depth) => range(depth).reduce((statement) => statement.fromSelf(), select(P.age));
  t.is((await session.all(wrapped(20))).length, 6);
  for (const depth of [30, 5000]) await refuses(t, LimitExceededError, () => session.all(wrapped(depth)));
});

onSqlite('operators that hold rows stop at maxMergeRows, and those that do not go on', async (t, open) => {
  const { session } = await open([Person], { maxMergeRows: 50 });
  await session.execute(
    insert(Person).values(range(300).map((id) => ({ id, tenant: (id % 3) + 1, name: `n${id}`, age: id }))),
  );
  const other = aliased(Person);
  const holding = [
    select(count()).from(Person).groupBy(P.name),
    select(countDistinct(P.name)),
    select(P.name).distinct(),
    select(rank().over({ orderBy: [P.age] })),
    select(count()).from(Person).join(other, other.c.age.eq(P.id)),
    union(select(P.id), select(P.age)),
    counted(P.age.in(select(other.c.id))),
  ];
  for (const statement of holding)
    await refuses(t, LimitExceededError, () => session.all(statement), /maxMergeRows \(50\)/);
  const passing = [
    select(Person).orderBy(P.name),
    select(P.name).distinct().orderBy(P.name),
    select(count()).from(Person).groupBy(P.tenant, P.name),
  ];
  for (const statement of passing) t.is((await session.all(statement)).length, 300);
  t.is(await session.one(select(sum(P.age))), 44_850);
});

everywhere(
  'a correlated subquery or a join off the shard key takes statements by the batch, not by the row',
  async (t, open) => {
    const { session, sent } = await open([Person]);
    await session.execute(
      insert(Person).values(range(1500).map((id) => ({ id, tenant: (id % 3) + 1, name: 'n', age: id * 2 + 1 }))),
    );
    const other = aliased(Person);
    for (const statement of [
      counted(exists(select(other).where(other.c.id.eq(P.age)))),
      select(count()).from(Person).join(other, other.c.id.eq(P.age)),
    ]) {
      sent();
      t.deepEqual([await session.one(statement), sent().length], [750, 6]);
    }
  },
);

everywhere('NOT IN sees a NULL on another shard, even when the outer statement goes to one', async (t, open) => {
  const { session, sent } = await openPeople(open);
  const other = aliased(Person);
  const absent = (members) => counted(and(P.tenant.eq(3), P.id.notIn(members)));
  t.deepEqual(
    [
      await session.one(absent(select(other.c.age))),
      await session.one(absent(select(other.c.age).where(other.c.age.isNotNull()))),
    ],
    [0, 1],
  );
  t.is(sent().length, 8);
});

onSqlite("a cached plan takes each statement's own values and shards", async (t, open) => {
  const { session, sent } = await openPeople(open);
  const report = (tenants, age) => select(countDistinct(P.id)).where(P.tenant.in(tenants), P.age.gt(age));
  t.deepEqual([await session.one(report([1, 2], 30)), sent()], [2, ['a select', 'b select']]);
  t.deepEqual([await session.one(report([2, 3], 40)), sent()], [1, ['b select', 'c select']]);
});
