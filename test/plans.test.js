import {
  aliased,
  avg,
  count,
  countDistinct,
  deleteFrom,
  exists,
  not,
  rank,
  select,
  sum,
  union,
  unionAll,
  update,
} from 'shardwise';
import { Account, ENTITIES, Item, Kind, Order, Region } from './random/model.js';
import { onSqlite } from './support/clusters.js';

const [A, O, I, K, R] = [Account, Order, Item, Kind, Region].map((entity) => entity.c);
const other = aliased(Order);

const STATEMENTS = {
  'one shard': select({ note: O.note, n: count() }).join(Item).where(O.tenant.eq(2)).groupBy(O.note),
  'a sorted page': select(O.id).orderBy(O.total.desc()).limit(10).offset(20),
  'groups by the shard key': select({ tenant: O.tenant, total: sum(O.total) })
    .groupBy(O.tenant)
    .having(count().gt(1)),
  'groups across shards': select({ note: O.note, mean: avg(O.total), kinds: countDistinct(O.kindId) })
    .groupBy(O.note)
    .having(count().gt(1))
    .orderBy(O.note)
    .limit(5),
  'a join that stays on the shards': select({ order: O.id, kind: K.label })
    .from(Order)
    .join(Item)
    .join(Kind, K.id.eq(I.kindId))
    .where(O.tenant.in([1, 2])),
  'a join to the home shard': select({ region: R.name, order: O.id })
    .from(Account)
    .join(Region)
    .join(Order)
    .where(R.rank.gt(1), A.active),
  'a replicated table on the kept side': select({ kind: K.id, item: I.id }).from(Kind).leftJoin(Item),
  'a replicated branch': unionAll(select(K.id), select(O.id)),
  'a union': union(select(O.note), select(A.name)),
  'a subquery that runs first': select(O.id).where(O.tenant.eq(3), O.total.gt(select(avg(other.c.total)).scalar())),
  'a correlated subquery off the shard key': select(K.id).where(not(exists(select(I.id).where(I.kindId.eq(K.id))))),
  'a window over all shards': select(rank().over({ orderBy: [O.total] })),
  'a window within the shard key': select(rank().over({ partitionBy: [O.tenant], orderBy: [O.total] })),
  'a routed update': update(Order)
    .set({ note: 'x' })
    .where(O.tenant.in([2, 3])),
  'a delete that needs other shards': deleteFrom(Order).where(
    exists(select(other).where(other.c.note.eq(O.note), other.c.id.lt(O.id))),
  ),
};

onSqlite('golden plans', async (t, open) => {
  const { session, sent } = await open(ENTITIES);
  for (const [name, statement] of Object.entries(STATEMENTS)) t.snapshot((await session.explain(statement)).text, name);
  t.deepEqual(sent(), []);
});

onSqlite("explain gives the plan as data, with each shard's SQL", async (t, open) => {
  const { session } = await open(ENTITIES);
  const { plan, shards } = await session.explain(select(O.id).where(O.tenant.eq(2)));
  const statements = [
    { shard: 'b', sql: 'SELECT "orders"."id" FROM "orders" WHERE "orders"."tenant" = ?', params: [2] },
  ];
  t.deepEqual(
    [shards, plan],
    [['b'], { operator: 'Route', reason: 'its conditions name the shard key', statements, children: [] }],
  );
});

onSqlite('explain tells keys that name every shard from no keys at all', async (t, open) => {
  const { session } = await open(ENTITIES);
  const reasonFor = async (condition) => (await session.explain(select(O.id).where(condition))).plan.reason;
  t.is(await reasonFor(O.tenant.in([1, 2, 3])), 'its conditions name the shard key');
  t.is(await reasonFor(O.id.gt(0)), 'any shard may have rows');
});
