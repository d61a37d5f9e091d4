import {
  abs,
  aliased,
  avg,
  bigint,
  caseWhen,
  cast,
  count,
  decimal,
  entity,
  insert,
  integer,
  length,
  literal,
  lower,
  MappingError,
  MultipleResultsError,
  not,
  select,
  sum,
  text,
  tuple,
  UnevaluatableError,
  UnsupportedQueryError,
  update,
  upper,
} from 'shardwise';
import { everywhere, refuses, SETUPS, testOn } from './support/clusters.js';
import { keyed, sharded } from './support/models.js';

class Row extends entity(
  'rows',
  {
    ...keyed(),
    word: text().nullable(),
    a: integer().nullable(),
    b: integer().nullable(),
    price: decimal(10, 2).nullable(),
    big: bigint().nullable(),
  },
  sharded,
) {}
const R = Row.c;

/** The same rows on every shard. */
async function withRows(open, rows) {
  const db = await open([Row]);
  await db.session.execute(
    insert(Row).values([1, 2, 3].flatMap((tenant) => rows.map((row, id) => ({ id, tenant, ...row })))),
  );
  return db;
}

async function onEachShard(t, session, statement, expected) {
  for (const shard of ['a', 'b', 'c']) t.deepEqual(await session.all(statement, { shard }), expected, `on ${shard}`);
}

everywhere('text sorts by code point, with NULL first, on a shard and in a merge', async (t, open) => {
  const words = [null, '', ' ', 'B', 'a', 'a\t', 'a ', 'b', 'é', '\u{fffd}', '😀', '😁'];
  const { session } = await withRows(
    open,
    words.toReversed().map((word) => ({ word })),
  );
  await onEachShard(t, session, select(R.word).orderBy(R.word), words);
  await onEachShard(t, session, select(R.word).orderBy(R.word.desc()), words.toReversed());
  await onEachShard(t, session, select(R.word).orderBy(R.word.asc({ nulls: 'last' })), [...words.slice(1), null]);
  await onEachShard(
    t,
    session,
    select(R.word)
      .where(R.word.in(['a', '😀']))
      .orderBy(R.word),
    ['a', '😀'],
  );
  t.deepEqual(
    await session.all(select(R.word).orderBy(R.word)),
    words.flatMap((word) => [word, word, word]),
  );
});

everywhere('long texts that differ only at their end are told apart', async (t, open) => {
  const words = ['c', 'a', 'b'].map((end) => 'x'.repeat(5000) + end);
  const { session } = await withRows(
    open,
    words.map((word) => ({ word })),
  );
  await onEachShard(t, session, select(R.id).orderBy(R.word), [1, 2, 0]);
});

everywhere('like, ilike and the text functions know every script', async (t, open) => {
  const { session } = await withRows(
    open,
    ['École', 'ÉCOLE', '50%_!\\', 'Straße😀', 'ΟΔΟΣ'].map((word) => ({ word })),
  );
  const matching = (condition) => select(R.id).where(condition).orderBy(R.id);
  await onEachShard(t, session, matching(R.word.like('Éc_le')), [0]);
  await onEachShard(t, session, matching(R.word.ilike('éc%')), [0, 1]);
  await onEachShard(t, session, matching(R.word.like('Straße_')), [3]);
  for (const condition of [
    R.word.contains('%'),
    R.word.endsWith('_!\\'),
    R.word.like('%!\\'),
    R.word.like('%#%%', { escape: '#' }),
  ])
    await onEachShard(t, session, matching(condition), [2]);
  await onEachShard(
    t,
    session,
    select({ up: upper(R.word), low: lower(R.word), size: length(R.word) })
      .where(R.id.gte(3))
      .orderBy(R.id),
    [
      { up: 'STRAßE😀', low: 'straße😀', size: 7 },
      { up: 'ΟΔΟΣ', low: 'οδοσ', size: 4 },
    ],
  );
});

everywhere('division is real, intDiv truncates, mod follows the dividend, and zero gives NULL', async (t, open) => {
  const { session } = await withRows(open, [
    { a: -7, b: 2, price: '-7.50' },
    { a: 7, b: 0, price: '0.10' },
  ]);
  const results = {
    div: R.a.div(R.b),
    intDiv: R.a.intDiv(R.b),
    mod: R.a.mod(R.b),
    rest: R.price.mod(R.b),
    times: R.price.times(3),
    half: R.a.times(0.5),
    abs: abs(R.price),
  };
  await onEachShard(t, session, select(results).orderBy(R.id), [
    { div: -3.5, intDiv: -3, mod: -1, rest: '-1.50', times: '-22.50', half: -3.5, abs: '7.50' },
    { div: null, intDiv: null, mod: null, rest: null, times: '0.30', half: 3.5, abs: '0.10' },
  ]);
  await session.execute(update(Row).set({ a: R.a.intDiv(R.b) }));
  await onEachShard(t, session, select(R.a).orderBy(R.id), [-3, null]);
});

everywhere('sums are exact and keep their type', async (t, open) => {
  const { session } = await withRows(
    open,
    Array.from({ length: 10 }, (_, a) => ({ a, price: '0.10', big: 2n ** 53n + 1n })),
  );
  const totals = select({ n: count(), a: sum(R.a), price: sum(R.price), big: sum(R.big), mean: avg(R.a) });
  await onEachShard(t, session, totals, [{ n: 10, a: 45, price: '1.00', big: (2n ** 53n + 1n) * 10n, mean: 4.5 }]);
  t.deepEqual(await session.one(totals), { n: 30, a: 135, price: '3.00', big: (2n ** 53n + 1n) * 30n, mean: 4.5 });
  t.deepEqual(await session.one(totals.where(R.id.lt(0))), { n: 0, a: null, price: null, big: null, mean: null });
});

everywhere('NULL follows three-valued logic', async (t, open) => {
  const { session } = await withRows(open, [
    { a: 1, b: null },
    { a: null, b: 3 },
  ]);
  const tests = {
    notIn: R.a.notIn([2, null]),
    in: R.a.in([1, null]),
    none: R.a.notIn([]),
    pair: tuple(R.a, R.b).in([
      [1, 2],
      [5, 2],
    ]),
    not: not(R.b.eq(3)),
    isNull: R.b.eq(null),
  };
  await onEachShard(t, session, select(tests).orderBy(R.id), [
    { notIn: null, in: true, none: true, pair: null, not: null, isNull: true },
    { notIn: null, in: null, none: true, pair: false, not: false, isNull: false },
  ]);
});

everywhere('casts truncate toward whole numbers and round toward decimals', async (t, open) => {
  const { session } = await withRows(open, [
    { word: '12', price: '-2.55' },
    { word: '12x', price: '2.55' },
  ]);
  const casts = {
    whole: cast(R.price, integer()),
    tenth: cast(R.price, decimal(5, 1)),
    text: cast(R.price, text()),
    parsed: cast(R.word, integer()),
    sign: caseWhen([[R.price.lt(0), 'minus']], 'Plus'),
    one: literal(1),
  };
  await onEachShard(t, session, select(casts).orderBy(R.id), [
    { whole: -2, tenth: '-2.6', text: '-2.55', parsed: 12, sign: 'minus', one: 1 },
    { whole: 2, tenth: '2.6', text: '2.55', parsed: null, sign: 'Plus', one: 1 },
  ]);
});

everywhere('every right side of SET sees the old row, and rowCount is the rows matched', async (t, open) => {
  const { session } = await withRows(open, [
    { a: 1, b: 2 },
    { a: 5, b: 5 },
  ]);
  t.is((await session.execute(update(Row).set({ a: R.b, b: R.a }))).rowCount, 6);
  await onEachShard(t, session, select({ a: R.a, b: R.b }).orderBy(R.id), [
    { a: 2, b: 1 },
    { a: 5, b: 5 },
  ]);
  await session.execute(
    insert(Row)
      .values([1, 2, 3].map((tenant) => ({ id: 0, tenant })))
      .onConflict({ set: { a: R.b, b: R.a } }),
  );
  await onEachShard(t, session, select({ a: R.a, b: R.b }).where(R.id.eq(0)), [{ a: 1, b: 2 }]);
  const other = aliased(Row);
  await session.execute(update(Row).set({ a: select(sum(other.c.a)).where(other.c.tenant.eq(R.tenant)).scalar() }));
  await onEachShard(t, session, select(R.a), [6, 6]);
});

everywhere('a scalar subquery with several rows is an error', async (t, open) => {
  const { cluster, session } = await withRows(open, [{}, {}]);
  await session.commit();
  const statement = select(select(aliased(Row).c.id).scalar()).from(Row);
  for (const options of [{ shard: 'a' }, { shard: 'b' }, { shard: 'c' }, {}])
    await refuses(t, MultipleResultsError, () => cluster.session().all(statement, options));
});

everywhere('text in a native collation is never compared in JavaScript', async (t, open) => {
  class Legacy extends entity('legacy', { ...keyed(), name: text({ collation: 'native', length: 20 }) }, sharded) {}
  const { session, save } = await open([Legacy]);
  await save(...[1, 2, 3].map((tenant) => new Legacy({ id: 1, tenant, name: 'x' })));
  const { name } = Legacy.c;
  t.is((await session.all(select(Legacy).where(name.eq('x')))).length, 3);
  t.deepEqual(await session.all(select(name).where(Legacy.c.tenant.eq(2)).orderBy(name)), ['x']);
  for (const statement of [select(name).orderBy(name), select(name).groupBy(name), select(name).distinct()])
    await refuses(t, UnsupportedQueryError, () => session.all(statement), /native/);
  await refuses(
    t,
    UnevaluatableError,
    () => session.execute(update(Legacy).set({ name: 'y' }).where(name.eq('x')), { synchronize: 'evaluate' }),
    /native/,
  );
});

testOn({ postgres: SETUPS.postgres }, 'a merge that sees rows out of order throws', async (t, open) => {
  const { session, databases } = await withRows(open, [{ word: 'a' }, { word: 'B' }]);
  await session.commit();
  await databases.b.raw('alter table rows alter word type text collate "en-x-icu"');
  const error = await refuses(t, MappingError, () => session.all(select(R.word).orderBy(R.word)), /another order/);
  t.is(error.shard, 'b');
});
