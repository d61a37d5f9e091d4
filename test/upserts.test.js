import {
  count,
  entity,
  InvalidStatementError,
  insert,
  integer,
  RoutingError,
  select,
  sql,
  text,
  UniqueViolationError,
  update,
} from 'shardwise';
import { everywhere, refuses, sorted } from './support/clusters.js';
import { keyed, sharded } from './support/models.js';

class Stock extends entity(
  'stock',
  { ...keyed(), sku: text(), amount: integer(), version: integer().version() },
  { ...sharded, indexes: [{ fields: ['tenant', 'sku'], unique: true }] },
) {}
const S = Stock.c;
const eachTenant = (...rows) =>
  [1, 2, 3].flatMap((tenant) => rows.map(([id, sku, amount]) => ({ tenant, id, sku, amount })));

async function stocked(open) {
  const db = await open([Stock]);
  await db.save(...eachTenant([1, 'a', 10], [2, 'b', 20]).map((row) => new Stock(row)));
  return { ...db, all: await db.session.all(select(Stock).orderBy(S.tenant, S.id)) };
}

everywhere('an upsert updates, inserts, and reaches loaded objects', async (t, open) => {
  const { session, all } = await stocked(open);
  const adding = insert(Stock)
    .values(eachTenant([7, 'a', 1], [8, 'c', 2], [9, 'a', 3]))
    .onConflict({ target: [S.tenant, S.sku], set: (incoming) => ({ amount: S.amount.plus(incoming.amount) }) });
  const result = await session.execute(adding.returning({ id: S.id, amount: S.amount }));
  t.is(result.rowCount, 9);
  t.deepEqual(
    sorted(result.rows.map(({ id, amount }) => `${id}:${amount}`)),
    ['1:11', '1:14', '8:2'].flatMap((row) => [row, row, row]),
  );
  t.deepEqual(
    all.map(({ amount, version }) => [amount, version]),
    Array(3)
      .fill([
        [14, 3],
        [20, 1],
      ])
      .flat(),
  );
});

everywhere('without set, a conflict is skipped and is not counted', async (t, open) => {
  const { session, all } = await stocked(open);
  const statement = insert(Stock)
    .values(eachTenant([1, 'x', 0], [3, 'y', 0], [3, 'z', 0]))
    .onConflict({ target: [S.id] });
  const result = await session.execute(statement.returning(S.sku));
  t.deepEqual([result.rowCount, result.rows, all[0].sku], [3, ['y', 'y', 'y'], 'a']);
  t.is((await session.execute(statement)).rowCount, 0);
});

everywhere('a conflict on another key than the target is still an error', async (t, open) => {
  const { session } = await stocked(open);
  for (const row of eachTenant([9, 'a', 0])) {
    for (const conflict of [{ target: [S.id] }, { target: [S.id], set: { amount: 0 } }]) {
      await refuses(t, UniqueViolationError, () => session.execute(insert(Stock).values(row).onConflict(conflict)));
      await session.rollback();
    }
  }
  await refuses(
    t,
    InvalidStatementError,
    () =>
      session.execute(
        insert(Stock)
          .values(eachTenant([1, 'a', 0]))
          .onConflict({ target: [S.sku] }),
      ),
    /unique rule/,
  );
});

everywhere("an upsert cannot change a row's shard key", async (t, open) => {
  const { session } = await stocked(open);
  const whole = (tenant) =>
    insert(Stock)
      .values({ id: 1, tenant, sku: 'q', amount: 0 })
      .onConflict({ set: ({ id, tenant: key, sku }) => ({ id, tenant: key, sku }) });
  await refuses(t, RoutingError, () => session.execute(whole(4)));
  t.is((await session.execute(whole(1))).rowCount, 1);
});

everywhere('every copy of a replicated entity gets the same values', async (t, open, name) => {
  const random = {
    sqlite: 'abs(random() % 1000000000)',
    postgres: 'floor(random() * 1000000000)',
    mysql: 'floor(rand() * 1000000000)',
    mssql: 'abs(checksum(newid()) % 1000000000)',
  };
  class Plan extends entity(
    'plans',
    { id: integer().primaryKey().generated('shard'), code: text().unique(), luck: integer().serverDefault(random) },
    { replicated: true },
  ) {}
  const { session, sent } = await open([Plan]);
  const plan = new Plan({ code: 'a' });
  session.add(plan);
  t.is((await session.execute(insert(Plan).values([{ code: 'b' }, { code: 'c' }]))).rowCount, 2);
  const upsert = await session.execute(
    insert(Plan)
      .values([{ code: 'a' }, { code: 'd' }])
      .onConflict({ target: [Plan.c.code], set: { luck: Plan.c.luck.plus(1) } }),
  );
  const draw =
    {
      postgres: sql`floor(random() * 1000000)`,
      mariadb: sql`floor(rand() * 1000000)`,
      mssql: sql`abs(checksum(newid()) % 1000000)`,
    }[name] ?? sql`abs(random() % 1000000)`;
  const updated = await session.execute(update(Plan).set({ luck: draw }).where(Plan.c.code.lt('c')));
  t.deepEqual([upsert.rowCount, updated.rowCount, updated.shards.length], [2, 2, 3]);
  const rows = select({ id: Plan.c.id, code: Plan.c.code, luck: Plan.c.luck }).orderBy(Plan.c.code);
  const [a, b, c] = await Promise.all(['a', 'b', 'c'].map((shard) => session.all(rows, { shard })));
  t.deepEqual([b, c, a[0]], [a, a, { ...plan }]);
  sent();
  t.is(await session.one(select(count()).from(Plan)), 4);
  t.is(sent().length, 1);
  t.is(await session.get(Plan, plan.id, { shard: 'c' }), plan);
  await refuses(t, RoutingError, () => session.execute(update(Plan).set({ luck: 1 }), { shard: 'b' }), /replicated/);
});
