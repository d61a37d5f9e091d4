// A select whose form has come before skips resolving and compiling. It must still answer for its own values.
import fc from 'fast-check';
import {
  and,
  count,
  decimal,
  entity,
  InvalidValueError,
  insert,
  inspect,
  integer,
  mergeResults,
  not,
  onShard,
  or,
  select,
  text,
  timestamp,
  withLoaderCriteria,
} from 'shardwise';
import { everywhere, ids, onSqlite, refuses, SETUPS, testOn } from './support/clusters.js';

class Sale extends entity(
  'sales',
  {
    id: integer().primaryKey(),
    tenant: integer(),
    item: text().nullable(),
    price: decimal(8, 2),
    note: text().deferred().default('none'),
    at: timestamp(),
  },
  { shardKey: 'tenant' },
) {}

const S = Sale.c;
const SHARDS = { 1: 'a', 2: 'b', 3: 'c', 4: 'a' };
const ITEMS = ['tea', 'Tea', 'tea ', null, 'jam'];
const ROWS = Array.from({ length: 40 }, (_, id) => ({
  id,
  tenant: 1 + (id % 4),
  item: ITEMS[id % 5],
  price: (id * 1.25).toFixed(2),
  at: new Date(id * 1_000_001),
}));

async function openSales(open, options) {
  const db = await open([Sale], options);
  await db.cluster.transaction((session) => session.execute(insert(Sale).values(ROWS)));
  db.sent();
  return db;
}

/** Each gives a condition and its meaning. */
const FORMS = [
  ({ id }) => [S.id.eq(id), (row) => row.id === id],
  ({ item }) => [S.item.eq(item), (row) => row.item === item],
  ({ id }) => [S.price.gt(id / 2), (row) => Number(row.price) > id / 2],
  ({ id }) => [S.id.lt(id + 0.5), (row) => row.id < id + 0.5],
  ({ id }) => [S.at.lte(new Date(id * 1e6)), (row) => row.at <= id * 1e6],
  ({ list }) => [S.id.in(list), (row) => list.includes(row.id)],
  ({ id, other }) => [or(S.id.eq(id), S.id.eq(other)), (row) => row.id === id || row.id === other],
  ({ id, other }) => [and(S.id.gte(id), not(S.id.gt(other))), (row) => row.id >= id && row.id <= other],
];

everywhere('selects of one form answer for their own values, keys and tenants', async (t, open) => {
  const { cluster } = await openSales(open);
  const [id, key] = [fc.nat(40), fc.integer({ min: 1, max: 4 })];
  const cases = fc.record({
    form: fc.constantFrom(...FORMS),
    given: fc.record({ id, other: id, item: fc.constantFrom(...ITEMS), list: fc.array(id, { maxLength: 2 }) }),
    keys: fc.tuple(key, key),
    by: fc.constantFrom('session', 'key', 'list', 'shard'),
  });
  for (const { form, given, keys, by } of fc.sample(cases, { seed: 1, numRuns: 600 })) {
    const [condition, holds] = form(given);
    const scope = { key: [S.tenant.eq(keys[0])], list: [S.tenant.in(keys)] }[by] ?? [];
    const isInScope = ({ tenant }) =>
      by === 'list' ? keys.includes(tenant) : by === 'shard' ? SHARDS[tenant] === SHARDS[keys[0]] : tenant === keys[0];
    const session = cluster.session(by === 'session' ? { tenant: keys[0] } : {});
    const statement = select(Sale)
      .where(condition, ...scope)
      .orderBy(S.id);
    const found = await session.all(statement, by === 'shard' ? { shard: SHARDS[keys[0]] } : {});
    t.deepEqual(
      found.map((sale) => [{ ...sale }, inspect(sale).identityToken]),
      ROWS.filter((row) => isInScope(row) && holds(row)).map((row) => [row, SHARDS[row.tenant]]),
    );
  }
});

onSqlite('selects that differ in more than their values are told apart', async (t, open) => {
  const { cluster } = await openSales(open);
  const own = (selection) => select(selection).from(Sale).where(S.tenant.eq(1));
  const cheap = (most) => withLoaderCriteria(Sale, S.id.lt(most));
  const cases = [
    [own(S.id).orderBy(S.id).limit(2), [0, 4]],
    [own(S.id).orderBy(S.id).limit(1), [0]],
    [own(S.id).orderBy(S.id).limit(1).offset(1), [4]],
    [own(S.id).orderBy(S.id.desc()).limit(1), [36]],
    [own({ x: S.id }).orderBy(S.id).limit(1), [{ x: 0 }]],
    [own({ y: S.id }).orderBy(S.id).limit(1), [{ y: 0 }]],
    [own(count()), [10]],
    [own(count(S.item)), [8]],
    [own(count()).options(cheap(5)), [2]],
    [own(count()).options(cheap(9)), [3]],
    [own(count()).options(onShard('b')), [0]],
  ];
  for (let round = 0; round < 3; round++)
    for (const [statement, rows] of cases) t.deepEqual(await cluster.session().all(statement), rows);
});

onSqlite('a repeated get still checks its key, and reports its own values', async (t, open) => {
  const { cluster, events } = await openSales(open);
  for (const id of [0, 4, 8]) t.is((await cluster.session({ tenant: 1 }).get(Sale, id)).id, id);
  t.deepEqual(events.findLast(({ kind }) => kind === 'select').params.toSorted(), [1, 8]);
  t.is(await cluster.session({ tenant: 4 }).get(Sale, 8), null);
  await refuses(t, InvalidValueError, () => cluster.session({ tenant: 1 }).get(Sale, '8'));
});

onSqlite('hooks get the shard of each row of a repeated select', async (t, open) => {
  const { cluster } = await openSales(open);
  const statement = select(Sale).where(S.id.lt(3)).orderBy(S.id);
  for (let round = 0; round < 3; round++) {
    await cluster.session().all(statement, { shard: 'a' });
    const session = cluster.session();
    session.onOrmExecute(async (_, next) => mergeResults([await next({ shard: 'b' }), await next({ shard: 'a' })]));
    const found = await session.all(statement);
    t.deepEqual(
      [ids(found), found.map((sale) => inspect(sale).identityToken)],
      [
        [1, 0],
        ['b', 'a'],
      ],
    );
  }
});

testOn({ mixed: SETUPS.mixed }, 'moments of any day and time come back as they were written', async (t, open) => {
  const { session, databases } = await open([Sale]);
  const days = fc.date({ min: new Date('0001-01-02'), max: new Date('9999-12-29'), noInvalidDate: true });
  const times = fc.array(fc.nat(86_400_000), { minLength: 3, maxLength: 3 });
  const moments = fc
    .sample(fc.tuple(days, times), { seed: 1, numRuns: 200 })
    .flatMap(([day, later]) => [0, 10, 100, ...later].map((ms) => new Date(new Date(day).setUTCHours(0, 0, 0, ms))));
  for (const tenant of [1, 2, 3]) {
    await session.execute(insert(Sale).values(moments.map((at, id) => ({ id, tenant, price: 0, at }))));
    t.deepEqual(await session.all(select(S.at).where(S.tenant.eq(tenant)).orderBy(S.id)), moments);
  }
  await session.commit();
  t.deepEqual(
    (await databases.a.raw('select at from sales order by id')).flat(),
    moments.map((at) => at.toISOString()),
  );
});
