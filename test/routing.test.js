import {
  and,
  count,
  directoryChooser,
  entity,
  hashChooser,
  InvalidValueError,
  insert,
  inspect,
  integer,
  listChooser,
  MappingError,
  not,
  or,
  RoutingError,
  rangeChooser,
  select,
  sql,
  text,
  tuple,
  update,
} from 'shardwise';
import { everywhere, onSqlite, refuses, sorted } from './support/clusters.js';
import { openPeople, Person, people } from './support/models.js';

const P = Person.c;
const asked = (sent) =>
  sent()
    .map((statement) => statement[0])
    .join('');
const RANGES = [
  { shard: 'a', to: 2 },
  { shard: 'b', from: 2, to: 3 },
  { shard: 'c', from: 3, to: 4 },
  { shard: 'a', from: 4, to: 100 },
];

onSqlite('a statement goes to the shards that its WHERE allows, once each', async (t, open) => {
  const { session, sent } = await openPeople(open, { chooser: rangeChooser(RANGES) });
  const cases = [
    [P.tenant.eq(2), 'b', 2],
    [P.tenant.in([1, 4, 3, 1]), 'ac', 4],
    [
      tuple(P.id, P.tenant).in([
        [1, 2],
        [1, 3],
      ]),
      'bc',
      2,
    ],
    [or(P.tenant.eq(2), P.tenant.eq(3)), 'bc', 3],
    [or(P.tenant.eq(2), P.name.eq('ed')), 'abc', 3],
    [and(P.tenant.in([1, 2]), P.tenant.in([2, 3])), 'b', 2],
    [not(P.tenant.eq(2)), 'abc', 4],
    [not(or(P.tenant.ne(2), P.age.isNull())), 'b', 1],
    [not(P.tenant.gte(2)), 'a', 2],
    [P.tenant.between(2, 3), 'bc', 3],
    [and(P.tenant.gt(1), P.tenant.lt(3)), 'b', 2],
    [P.tenant.gt(2.5), 'abc', 2],
    [P.tenant.plus(0).eq(2), 'abc', 2],
    [P.tenant.eq(P.id), 'abc', 2],
    [sql`${P.tenant} = 2`, 'abc', 2],
    [P.tenant.notIn([1]), 'abc', 4],
    [P.tenant.in([]), '', 0],
    [P.tenant.eq(500), '', 0],
    [and(P.tenant.eq(1), P.tenant.eq(2)), '', 0],
  ];
  for (const [i, [condition, shards, rows]] of cases.entries()) {
    t.deepEqual(
      [(await session.all(select(Person).where(condition))).length, asked(sent)],
      [rows, shards],
      `select ${i}`,
    );
    t.deepEqual(
      [await session.one(select(count()).from(Person).where(condition)), asked(sent)],
      [rows, shards],
      `count ${i}`,
    );
    t.deepEqual(
      [
        (await session.execute(update(Person).set({ pay: 1 }).where(condition), { synchronize: false })).rowCount,
        asked(sent),
      ],
      [rows, shards],
      `update ${i}`,
    );
  }
});

onSqlite('a key or a shard that nothing knows is refused', async (t, open) => {
  const { cluster, session, reopen } = await openPeople(open);
  await refuses(
    t,
    RoutingError,
    () => session.execute(insert(Person).values({ tenant: 9, id: 1, name: 'x' })),
    /Person\.tenant/,
  );
  await refuses(t, RoutingError, () => session.all(select(Person), { shard: 'z' }), /'z'.*a, b, c/);
  await refuses(t, RoutingError, () =>
    session.execute(insert(Person).values({ tenant: 1, id: 9, name: 'x' }), { shard: 'b' }),
  );
  await refuses(t, InvalidValueError, () => session.all(select(Person), { shard: undefined }));
  await refuses(t, RoutingError, () => cluster.locate(9));
  t.is(await reopen({ chooser: listChooser({ a: [1] }, { otherwise: 'c' }) }).locate(9), 'c');
  for (const make of [
    () => listChooser({ a: [1], b: [1] }),
    () =>
      rangeChooser([
        { shard: 'a', from: 0, to: 5 },
        { shard: 'b', from: 4 },
      ]),
    () => reopen({ chooser: listChooser({ z: [1] }) }),
  ]) {
    t.throws(make, { instanceOf: MappingError });
  }
});

everywhere('a directory places a key at its first write, for every process', async (t, open) => {
  const assigned = [];
  const assign = async (key) => ['a', 'b', 'c'][assigned.push(key) % 3];
  const { cluster, session, reopen, events } = await open([Person], { chooser: directoryChooser({ assign }) });
  const other = reopen({ chooser: directoryChooser({ assign: () => 'a' }) });
  t.deepEqual([await other.session({ tenant: 1 }).all(select(Person)), assigned], [[], []]);
  const all = people();
  for (const person of all) {
    session.add(person);
    await session.flush();
  }
  await session.commit();
  t.deepEqual([assigned, all.map((person) => inspect(person).identityToken).join('')], [[1, 2, 3, 4], 'bbccab']);
  t.deepEqual([await other.locate(4), (await other.session({ tenant: 1 }).all(select(Person))).length], ['b', 2]);
  events.length = 0;
  await cluster.session().all(select(Person).where(P.tenant.in([1, 4])));
  t.deepEqual(
    events.map(({ shard, kind }) => `${shard} ${kind}`),
    ['b select'],
  );
  t.is(new Set(await Promise.all([cluster.locate(7), other.locate(7), cluster.locate(7)])).size, 1);
});

onSqlite('a key that was placed in a transaction that rolled back is placed again', async (t, open) => {
  const targets = ['a', 'b', 'c'];
  const { cluster, session } = await open([Person], { chooser: directoryChooser({ assign: () => targets.shift() }) });
  for (const tenant of [1, 2]) await session.execute(insert(Person).values({ tenant, id: 1, name: 'x' }));
  await session.rollback();
  t.deepEqual([await cluster.locate(1), await cluster.locate(2)], ['a', 'c']);
});

onSqlite('a plugin can route keys, ranges, identities and statements, also asynchronously', async (t, open) => {
  const chooser = {
    shardForKey: async (key) => ['a', 'b', 'c'][(key - 1) % 3],
    shardsForRange: async (from, to) => (from === 2 && to === 3 ? ['b', 'c', 'b'] : undefined),
    shardsForIdentity: async (type, key) => (type === Person && key === 1 ? ['c'] : undefined),
    shardsForStatement: async ({ kind }) => (kind === 'update' ? ['b'] : undefined),
  };
  const { session, sent } = await openPeople(open, { chooser });
  t.deepEqual([(await session.all(select(Person).where(P.tenant.between(2, 3)))).length, asked(sent)], [3, 'bc']);
  session.expunge(await session.get(Person, 1, { shard: 'c' }));
  t.deepEqual([(await session.get(Person, 1)).name, asked(sent)], ['ed', 'c']);
  t.is((await session.execute(update(Person).set({ pay: 1 }))).rowCount, 2);
});

onSqlite('when a plugin places objects, reads do not trust the key', async (t, open) => {
  class Station extends entity(
    'stations',
    { id: integer().primaryKey(), country: text(), height: integer() },
    { shardKey: 'country' },
  ) {}
  const chooser = { shardForKey: () => 'a', shardForInstance: async ({ height }) => (height > 100 ? 'c' : undefined) };
  const { session } = await open([Station], { chooser });
  session.add(new Station({ id: 1, country: 'ch', height: 900 }));
  await session.execute(
    insert(Station).values([
      { id: 2, country: 'ch', height: 5 },
      { id: 3, country: 'ch', height: 500 },
    ]),
  );
  t.deepEqual(
    sorted(
      (await session.all(select(Station).where(Station.c.country.eq('ch')))).map(
        (station) => station.id + inspect(station).identityToken,
      ),
    ),
    ['1c', '2a', '3c'],
  );
  t.deepEqual(await session.all(select(count()).from(Station).groupBy(Station.c.country)), [3]);
});

onSqlite('a plugin can build on the hash chooser', async (t, open) => {
  const hash = hashChooser();
  const { cluster, reopen } = await open([Person], { chooser: hash });
  const pinned = reopen({
    chooser: { shardForKey: (key, context) => (key === 1 ? 'c' : hash.shardForKey(key, context)) },
  });
  t.deepEqual([await pinned.locate(1), await pinned.locate(2)], ['c', await cluster.locate(2)]);
});
