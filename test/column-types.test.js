import { inspect as show } from 'node:util';
import {
  bigint,
  boolean,
  bytes,
  date,
  decimal,
  directoryChooser,
  entity,
  enumOf,
  InvalidValueError,
  insert,
  inspect,
  integer,
  json,
  NotLoadedError,
  real,
  select,
  sql,
  text,
  timestamp,
  undefer,
  update,
  uuid,
} from 'shardwise';
import { everywhere, onSqlite, refuses, SETUPS, testOn } from './support/clusters.js';
import { keyed, sharded } from './support/models.js';

const SAMPLES = {
  whole: [integer(), [0, -1, Number.MAX_SAFE_INTEGER, Number.MIN_SAFE_INTEGER]],
  huge: [bigint(), [0n, 2n ** 63n - 1n, -(2n ** 63n), 2n ** 53n + 1n]],
  ratio: [real(), [0.1, -1e-300, 1.7976931348623157e308, 5e-324]],
  flag: [boolean(), [true, false]],
  price: [decimal(15, 2), ['0.00', '-0.01', '9999999999999.99', '0.30']],
  fortune: [
    decimal(38, 10),
    ['0.0000000000', '-9999999999999999999999999999.9999999999', '12345678901234567.8900000001'],
  ],
  words: [
    text(),
    ['', 'trailing ', `'"\`\\%_; DROP TABLE samples; --`, '😀é\u{fffd}\n', '{"a",NULL}', 'x'.repeat(70_000)],
  ],
  colour: [enumOf(['red', "it's", 'a\\b']), ['red', "it's", 'a\\b']],
  code: [uuid(), ['0190b2a4-7c3e-7000-8000-00000000000a']],
  at: [
    timestamp(),
    [
      '0001-01-01T00:00:00.000Z',
      '1969-12-31T23:59:59.999Z',
      '2024-03-31T01:30:00.120Z',
      '9999-12-31T23:59:59.999Z',
    ].map((moment) => new Date(moment)),
  ],
  day: [date(), ['0001-01-01', '2024-02-29', '9999-12-31']],
  data: [json(), [[], {}, { a: [1, null, 'é', { b: 0.1 }] }, 'text', 7, false]],
  blob: [bytes(), [new Uint8Array(), new Uint8Array([0, 255, 92, 39])]],
};
const KEYS = Object.keys(SAMPLES);

class Sample extends entity(
  'samples',
  { ...keyed(), ...Object.fromEntries(KEYS.map((key) => [key, SAMPLES[key][0].nullable()])) },
  sharded,
) {}

const rowsOf = (shift) =>
  [1, 2, 3].flatMap((tenant) =>
    Array.from({ length: 7 }, (_, id) => ({
      id,
      tenant,
      ...Object.fromEntries(KEYS.map((key) => [key, SAMPLES[key][1][(id + shift) % 7] ?? null])),
    })),
  );
const inOrder = select(Sample).orderBy(Sample.c.tenant, Sample.c.id);
const plain = (objects) => objects.map((object) => ({ ...object }));

testOn({ mixed: SETUPS.mixed }, 'every type survives a move from each engine to each other', async (t, open) => {
  const { cluster, read } = await open([Sample], { chooser: directoryChooser({ assign: () => 'a' }), leaseMs: 20 });
  const rows = rowsOf(0).filter(({ tenant }) => tenant === 1);
  await cluster.transaction((session) => session.execute(insert(Sample).values(rows)));
  for (const to of 'bcacba') {
    await cluster.moveKey(1, to);
    t.deepEqual(plain(await read(inOrder, { shard: to })), rows);
  }
});

everywhere('every type comes back as it went in, by insert, flush and batched update', async (t, open) => {
  const { session, read } = await open([Sample]);
  await session.execute(insert(Sample).values(rowsOf(0)));
  const objects = await session.all(inOrder);
  t.deepEqual(plain(objects), rowsOf(0));
  for (const [i, row] of rowsOf(1).entries()) Object.assign(objects[i], row);
  await session.commit();
  t.deepEqual(plain(await read(inOrder)), rowsOf(1));
});

everywhere('every value is found by eq, and in a short and a long list', async (t, open) => {
  const { session, save } = await open([Sample]);
  await save(...rowsOf(0).map((row) => new Sample(row)));
  for (const key of KEYS.filter((name) => name !== 'data')) {
    const column = Sample.c[key];
    const values = SAMPLES[key][1].filter((value) => !(value.length > 1000));
    for (const [id, value] of values.entries())
      t.deepEqual(await session.all(select(Sample.c.id).where(column.eq(value))), [id, id, id], key);
    for (const list of [values, Array.from({ length: 2100 }, (_, i) => values[i % values.length])]) {
      t.is((await session.all(select(Sample.c.id).where(column.in(list)))).length, values.length * 3, key);
    }
  }
});

onSqlite('values take their one form when they are assigned', (t) => {
  const sample = new Sample({
    id: 1,
    tenant: 1,
    price: 1.005,
    huge: 3,
    code: 'ABCDEF00-0000-4000-8000-000000000000',
    blob: Buffer.from([1]),
  });
  t.like(sample, { price: '1.01', huge: 3n, code: 'abcdef00-0000-4000-8000-000000000000', blob: new Uint8Array([1]) });
  t.deepEqual(
    ['-1.005', '-0.001', '1e2', '+.5'].map((price) => new Sample({ price }).price),
    ['-1.01', '0.00', '100.00', '0.50'],
  );
});

onSqlite('a value that does not fit is refused by name, before any SQL', async (t, open) => {
  const { session, events } = await open([Sample]);
  const wrong = {
    whole: ['1', 1.5, 2 ** 53, Number.NaN, 1n, undefined],
    huge: [2n ** 63n, '1'],
    ratio: [Number.NaN, Infinity, '1'],
    flag: [1, 'true'],
    price: ['abc', '10000000000000.00', Number.NaN, ''],
    words: ['secret\0', '\ud800', 7],
    colour: ['blue'],
    code: ['not a uuid'],
    at: [new Date(Number.NaN), '2024-01-01', new Date('+010000-01-01')],
    day: ['2023-02-29', new Date(), '2024-1-1'],
    data: [{ a: undefined }, { a: Number.NaN }, { a: new Date() }, { a: 1n }, { a: '\0' }],
    blob: ['text', [1]],
    id: [null],
  };
  for (const [key, values] of Object.entries(wrong)) {
    for (const value of values) {
      const named = new RegExp(`Sample\\.${key}`);
      const error = await refuses(t, InvalidValueError, () => new Sample({ [key]: value }), named);
      t.notRegex(error.message, /secret/);
      await refuses(t, InvalidValueError, () => Object.assign(new Sample(), { [key]: value }), named);
      await refuses(
        t,
        InvalidValueError,
        () => session.execute(insert(Sample).values({ tenant: 1, id: 1, [key]: value })),
        named,
      );
      await refuses(t, InvalidValueError, () => session.execute(update(Sample).set({ [key]: value })), named);
    }
  }
  await refuses(t, InvalidValueError, () => new Sample({ wrods: 'a' }), /Sample has no column 'wrods'/);
  await refuses(t, InvalidValueError, () => Sample.c.whole.eq(undefined), /Sample\.whole/);
  await refuses(t, InvalidValueError, () => Sample.c.whole.in([1, 'x']), /Sample\.whole/);
  await refuses(t, InvalidValueError, () => select(Sample).limit(-1), /negative/);
  await refuses(t, InvalidValueError, () => session.get(Sample, '1'), /Sample\.id/);
  await refuses(
    t,
    InvalidValueError,
    () => session.execute(insert(Sample).values({ tenant: 1 })),
    /Sample\.id needs a value/,
  );
  t.deepEqual(events, []);
});

everywhere('a stored integer outside the safe range is an error, never rounded', async (t, open) => {
  const { session, databases } = await open([Sample]);
  for (const [shard, tenant] of [
    ['a', 1],
    ['b', 2],
    ['c', 3],
  ]) {
    await databases[shard].raw(`insert into samples (id, tenant, whole) values (1, ${tenant}, 9007199254740993)`);
    await refuses(t, InvalidValueError, () => session.all(select(Sample), { shard }), /whole.*bigint/);
  }
});

everywhere('a computed value that does not fit is refused, and never cut', async (t, open) => {
  class Tight extends entity(
    'tight',
    { ...keyed(), n: integer(), word: text({ length: 3 }), price: decimal(4, 2), colour: enumOf(['red']) },
    sharded,
  ) {}
  const { session, save, read } = await open([Tight]);
  await save(
    ...[1, 2, 3].map((tenant) => new Tight({ id: 1, tenant, n: 2 ** 52, word: '😀bc', price: '60.00', colour: 'red' })),
  );
  const { n, word, price } = Tight.c;
  for (const shard of ['a', 'b', 'c']) {
    for (const changes of [
      { n: n.times(2) },
      { n: n.times(-2) },
      { word: word.concat('d') },
      { word: word.concat(' ') },
      { price: price.times(2) },
      { colour: word },
    ]) {
      await refuses(t, InvalidValueError, () => session.execute(update(Tight).set(changes), { shard }));
      await session.rollback();
    }
  }
  await refuses(t, InvalidValueError, () => update(Tight).set({ n: n.div(2) }), /cast/);
  await session.execute(update(Tight).set({ price: price.plus('1.15').div(10), n: n.plus(2 ** 52 - 1) }));
  await session.commit();
  t.deepEqual(await read(select({ price, n })), Array(3).fill({ price: '6.12', n: Number.MAX_SAFE_INTEGER }));
});

const NOW = 'current_timestamp';

class Doc extends entity(
  'docs',
  {
    ...keyed(),
    title: text().default('untitled').column('Doc "Title`'),
    tags: json().default([]),
    quantity: integer().serverDefault(sql`7`),
    createdAt: timestamp().serverDefault({ sqlite: NOW, postgres: NOW, mysql: NOW, mssql: 'sysutcdatetime()' }),
    twice: integer().computed(sql`quantity * 2`),
    edits: text()
      .nullable()
      .onUpdate(() => 'edited'),
    body: text().deferred().default('long'),
    seen: timestamp().nullable(),
  },
  sharded,
) {
  #secret = 'kept';
  cache = new Map();

  get secret() {
    return this.#secret;
  }
}

everywhere('defaults and computed columns are on the object after a flush', async (t, open) => {
  const { session } = await open([Doc]);
  const docs = [1, 2, 3].flatMap((tenant) => [new Doc({ tenant, id: 1 }), new Doc({ tenant, id: 2, quantity: 1 })]);
  session.add(...docs);
  await session.flush();
  t.deepEqual(
    docs.map(({ title, quantity, twice, edits }) => [title, quantity, twice, edits]),
    Array(3)
      .fill([
        ['untitled', 7, 14, null],
        ['untitled', 1, 2, null],
      ])
      .flat(),
  );
  t.true(docs.every(({ createdAt }) => Math.abs(createdAt - Date.now()) < 60_000));
  t.not(docs[0].tags, docs[1].tags);
  t.is(
    (await session.all(select(Doc.c.id).where(Doc.c.createdAt.in(docs.map(({ createdAt }) => createdAt))))).length,
    6,
  );
  for (const doc of docs) doc.quantity = 5;
  await session.flush();
  t.true(docs.every(({ twice, edits }) => twice === 10 && edits === 'edited'));
  await refuses(t, InvalidValueError, () => Object.assign(docs[0], { twice: 1 }), /computed/);
});

everywhere('changes inside JSON values and Dates are saved', async (t, open) => {
  const { session, read, sent } = await open([Doc]);
  const held = new Date(0);
  session.add(new Doc({ tenant: 2, id: 1, seen: held, tags: ['a'] }));
  await session.commit();
  held.setTime(5);
  const doc = await session.get(Doc, 1);
  doc.tags.push('b');
  t.deepEqual(inspect(doc).changes.tags, { from: ['a'], to: ['a', 'b'] });
  await session.commit();
  t.deepEqual(await read(select({ seen: Doc.c.seen, tags: Doc.c.tags })), [{ seen: new Date(5), tags: ['a', 'b'] }]);
  doc.tags.push('c');
  await session.rollback();
  t.deepEqual(doc.tags, ['a', 'b']);
  sent();
  await session.commit();
  t.deepEqual(sent(), []);
});

everywhere('a deferred column is read only when asked for', async (t, open) => {
  const { cluster, session, save, sent } = await open([Doc]);
  await save(...[1, 2].flatMap((tenant) => [1, 2].map((id) => new Doc({ tenant, id }))));
  const docs = await session.all(select(Doc));
  t.throws(() => docs[0].body, { instanceOf: NotLoadedError, message: /session\.load\(object, 'body'\)/ });
  t.false('body' in { ...docs[0] });
  sent();
  t.deepEqual(await session.load(docs, 'body'), Array(4).fill('long'));
  t.deepEqual(sent(), ['a select', 'b select']);
  t.is((await cluster.session().first(select(Doc).options(undefer(Doc.c.body)))).body, 'long');
});

onSqlite("a loaded object shows its columns, and has its class's own members", async (t, open) => {
  const { session, save } = await open([Doc]);
  await save(new Doc({ tenant: 1, id: 1 }));
  const doc = await session.get(Doc, 1);
  t.true(doc instanceof Doc);
  t.deepEqual([doc.secret, doc.cache], ['kept', new Map()]);
  t.like(JSON.parse(JSON.stringify(doc)), { id: 1, title: 'untitled', tags: [] });
  t.regex(show(doc), /^Doc \{\s+id: 1,\s+tenant: 1,\s+title: 'untitled'/);
});
