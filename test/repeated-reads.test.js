// A select whose form has come before skips resolving and compiling. It must still answer for its own values.
import fc from 'fast-check';
import {
  and,
  bigint,
  bytes,
  count,
  date,
  decimal,
  directoryChooser,
  entity,
  hashChooser,
  hasMany,
  InvalidValueError,
  insert,
  inspect,
  integer,
  literal,
  mergeResults,
  not,
  onShard,
  or,
  rangeChooser,
  real,
  select,
  sql,
  text,
  timestamp,
  tuple,
  withLoaderCriteria,
} from 'shardwise';
import { everywhere, ids, onSqlite, refuses, SETUPS, testOn } from './support/clusters.js';
import { folders, keyed, sharded } from './support/models.js';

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

onSqlite('a value that stands as a condition counts in the routing of a repeated select', async (t, open) => {
  const { cluster } = await openSales(open);
  const own = S.tenant.eq(1);
  for (const flag of [false, false, false, true, true]) {
    t.is(await cluster.session().one(select(count(S.id)).where(or(own, literal(flag)))), flag ? 40 : 10);
    t.is(await cluster.session().one(select(count(S.id)).where(or(own, not(literal(flag))))), flag ? 10 : 40);
  }
});

const CHOOSERS = {
  hash: hashChooser,
  directory: directoryChooser,
  range: () => rangeChooser(['a', 'b', 'c'].map((shard, i) => ({ shard, from: 2 * i, to: 2 * i + 2 }))),
};

for (const [name, chooser] of Object.entries(CHOOSERS)) {
  // A stream is resolved and routed anew each time.
  testOn({ mixed: SETUPS.mixed }, `repeated selects give what streams do under a ${name} chooser`, async (t, open) => {
    const { Folder, File, entities, trees } = folders();
    const { cluster, save } = await open(entities, { chooser: chooser() });
    await save(...trees());
    const { id, tenant } = Folder.c;
    const leaves = [
      (n) => tenant.eq(n),
      (n) => tenant.ne(n),
      (n) => tenant.eq(n / 2),
      (n) => tenant.gte(n),
      (n) => tenant.in([n, 5 - n]),
      (n) => tuple(id, tenant).in([[n, n]]),
      (n) => tenant.eq(n > 2 ? null : n),
      (n) => literal(n > 2),
      (n) => File.c.hidden.eq(n > 2),
    ];
    const { condition } = fc.letrec((tie) => ({
      condition: fc.oneof(
        { maxDepth: 2 },
        fc.constantFrom(...leaves).map((leaf) => (next) => leaf(next())),
        tie('condition').map((inner) => (next) => not(inner(next))),
        fc.tuple(fc.constantFrom(and, or), tie('condition'), tie('condition')).map(
          ([join, left, right]) =>
            (next) =>
              join(left(next), right(next)),
        ),
      ),
    }));
    const numbers = fc.sample(fc.nat(5), { seed: 1, numRuns: 3000 });
    const next = () => numbers.pop();
    for (const [i, form] of fc.sample(condition, { seed: 1, numRuns: 60 }).entries()) {
      for (let round = 0; round < 5; round++) {
        const statement = select(File.c.id).from(Folder).leftJoin(File).where(form(next)).orderBy(File.c.id);
        const session = cluster.session(i % 4 === 0 ? { tenant: next() } : {});
        const streamed = [];
        for await (const row of session.stream(statement)) streamed.push(row);
        t.deepEqual(await session.all(statement), streamed);
      }
    }
  });
}

testOn({ postgres: SETUPS.postgres }, "raw SQL in a repeated join looks in the shard's own schema", async (t, open) => {
  class Team extends entity(
    'teams',
    {
      ...keyed(),
      captains: () =>
        hasMany(Player, {
          viewOnly: true,
          primaryJoin: and(Player.c.teamId.eq(Team.c.id), sql`${Player.c.id} = (select min(id) from players)`),
        }),
    },
    sharded,
  ) {}
  class Player extends entity('players', { ...keyed(), teamId: integer().references(() => Team.c.id) }, sharded) {}
  const { cluster, save } = await open([Team, Player]);
  await save(new Team({ tenant: 1, id: 1 }), ...[5, 6].map((id) => new Player({ tenant: 1, id, teamId: 1 })));
  const captains = select(Player.c.id).from(Team).join(Team.c.captains);
  for (let round = 0; round < 3; round++) t.deepEqual(await cluster.session({ tenant: 1 }).all(captains), [5]);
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

/** Each in ascending order. */
const EXTREMES = {
  whole: [integer(), [-(2 ** 53) + 1, -(2 ** 31) - 1, 0, 1, 2 ** 31, 2 ** 53 - 1]],
  big: [bigint(), [-(2n ** 63n), -1n, 0n, 1n, 2n ** 53n + 1n, 2n ** 63n - 1n]],
  real: [real(), [-1e300, -1, 0, 1, 1.0000000000000002, 1e300]],
  narrow: [decimal(6, 2), ['-9999.99', '-0.01', '0.00', '0.01', '0.10', '9999.99']],
  wide: [
    decimal(30, 2),
    [`-${'9'.repeat(28)}.99`, '-1.00', '0.00', '1.00', `${'9'.repeat(28)}.98`, `${'9'.repeat(28)}.99`],
  ],
  words: [text(), ['', 'A', 'a', 'a ', '\uffee', '😀']],
  day: [date(), ['0001-01-01', '1969-12-31', '1970-01-01', '2000-02-29', '2038-01-20', '9999-12-31']],
  blob: [bytes(), [[], [0], [0, 0], [1], [127], [255]].map((octets) => Uint8Array.from(octets))],
};

everywhere('a repeated select is right for the extremes of each type', async (t, open) => {
  const columns = Object.entries(EXTREMES);
  class Sample extends entity(
    'samples',
    { id: integer().primaryKey(), ...Object.fromEntries(columns.map(([name, [type]]) => [name, type])) },
    {},
  ) {}
  const positions = [0, 1, 2, 3, 4, 5];
  const { session } = await open([Sample]);
  const rowAt = (id) => ({ id, ...Object.fromEntries(columns.map(([name, [, values]]) => [name, values[id]])) });
  await session.execute(insert(Sample).values(positions.map(rowAt)));
  const idsWhere = (condition) => session.all(select(Sample.c.id).where(condition).orderBy(Sample.c.id));
  for (const [name, [, values]] of columns) {
    const column = Sample.c[name];
    // The form is kept while a small value is given, and a dialect might write other SQL for a large one.
    for (const at of [3, 3, 3, ...positions, 3]) {
      t.deepEqual(await idsWhere(column.eq(values[at])), [at], name);
      t.deepEqual(await idsWhere(column.lt(values[at])), positions.slice(0, at), name);
      t.deepEqual(await idsWhere(column.in([values[at], values[5 - at]])), [at, 5 - at].sort(), name);
    }
  }
});
