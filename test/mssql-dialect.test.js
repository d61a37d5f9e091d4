import test from 'ava';
import fc from 'fast-check';
import * as api from 'shardwise';
import { mssql } from 'shardwise/mssql';
import { faultsOf } from './mssql/grammar.js';
import { ScriptedServer } from './mssql/scripted-server.js';
import { cases, choices, Dice, seed } from './random/dice.js';
import { Account, ENTITIES, Item, Order } from './random/model.js';
import { Generator } from './random/statements.js';
import { randomWrite } from './random/writes.js';
import { refuses } from './support/clusters.js';
import { keyed, Person, sharded } from './support/models.js';

const { select, update, insert, cast, count, tuple } = api;
const engine = mssql('mssql://localhost/unused');
const { id, name, age, pay } = Person.c;
const numbers = (length) => Array.from({ length }, (_, i) => i);
const counting = select({ n: id }).recursiveCte((self) => select({ n: self.c.n.plus(1) }).where(self.c.n.lt(500)));

const FORMS = {
  'a limit': [select(id).limit(3), /^SELECT TOP \(3\) /],
  'a limit of zero': [select(id).orderBy(id).limit(0).offset(2), /^SELECT TOP \(0\) .*\[id\]$/],
  'an offset without an order': [
    select(id).offset(2).limit(3),
    /ORDER BY \(SELECT NULL\) OFFSET 2 ROWS FETCH NEXT 3 ROWS ONLY$/,
  ],
  'a predicate as a value': [select(age.gt(1)), /CASE WHEN .* THEN 1 WHEN NOT .* THEN 0 END AS bit/],
  'a bit as a predicate': [select(Account.c.id).where(Account.c.active), /WHERE \[accounts\]\.\[active\] = 1$/],
  'NULL last, and a repeated term': [
    select(id).orderBy(age.asc({ nulls: 'last' }), age),
    /ORDER BY CASE WHEN \S+ IS NULL THEN 1 ELSE 0 END, \S+$/,
  ],
  'DISTINCT with NULL last': [
    select(age)
      .distinct()
      .orderBy(age.asc({ nulls: 'last' })),
    /FROM \(SELECT DISTINCT .*\) AS \S+ ORDER BY CASE/,
  ],
  'a few tuples': [
    select(id).where(
      tuple(id, age).in([
        [1, 2],
        [3, 4],
      ]),
    ),
    / AND .* OR .* AND /,
  ],
  'many tuples under NOT': [
    select(id).where(tuple(id, age).notIn(numbers(3000).map((n) => [n, n]))),
    /WHEN NOT EXISTS .*OPENJSON\(@p2\).* IS NULL/,
  ],
  '100,000 values': [select(id).where(id.in(numbers(100_000))), /IN \(SELECT c0 FROM OPENJSON\(@p1\)/],
  'a bracket in a pattern': [select(id).where(name.like(name)), /N'\[', N'!\['\) ESCAPE '!'/],
  'text with a trailing space': [select(id).where(name.eq('a')), /BIN2_UTF8 .* \+ '\.' = /],
  'counts and sums': [select({ n: count(), total: api.sum(age) }), /count_big\(\*\).*sum\(CAST\(\S+ AS bigint\)\)/],
  'a decimal result': [select(pay), /AS decimal\(8, 2\)\) AS varchar\(41\)/],
  'a computed group': [
    select({ key: age.plus(1), n: count() }).groupBy(age.plus(1)),
    /^SELECT (\S+) AS \[key\].* CROSS APPLY .* GROUP BY \1$/,
  ],
  'a deep recursion': [select(counting.c.n), /^WITH \[.* OPTION \(MAXRECURSION 0\)$/],
  'a lock': [select(id).forUpdate(), /\[people\] WITH \(UPDLOCK, ROWLOCK\)$/],
  'JSON access': [select(cast(Account.c.profile.at('a', 0), api.text())), /OPENJSON\(JSON_QUERY/],
  'an upsert': [
    insert(Person)
      .values({ id: 1, tenant: 1, name: 'x' })
      .onConflict({ set: (incoming) => ({ name: incoming.name }) })
      .returning(Person),
    /MERGE INTO \[people\] WITH \(HOLDLOCK\) .* WHEN MATCHED THEN UPDATE .* OUTPUT INSERTED/,
  ],
  'a returned subquery': [
    update(Order)
      .set({ note: 'x' })
      .returning(select(count()).from(Item).where(Item.c.orderId.eq(Order.c.id)).scalar()),
    /OUTPUT INSERTED\.\[id\] INTO @\w+; SELECT CAST\(@@ROWCOUNT .*; SELECT \(SELECT count_big/,
  ],
};

for (const [title, [statement, form]] of Object.entries(FORMS)) {
  test(`T-SQL for ${title}`, (t) => {
    const compiled = api.toSql(statement, engine);
    t.regex(compiled.sql, form);
    t.deepEqual(faultsOf(compiled), []);
  });
}

test('a bracket in a value of a pattern is escaped', (t) => {
  t.deepEqual(api.toSql(select(id).where(name.contains('[a]!%')), engine).params, ['%![a]!!!%%']);
});

test('values past the limit on parameters go as one', (t) => {
  const { sql, params } = api.toSql(select(id).where(api.or(...numbers(5000).map((n) => age.gt(n)))), engine);
  t.deepEqual([params.length, JSON.parse(params.at(-1)).at(-1)], [1501, '4999']);
  t.true(sql.includes("CAST(JSON_VALUE(@p1501, '$[3499]') AS bigint)"));
});

test('arithmetic that the server would round in silence is refused', async (t) => {
  const { wealth } = Account.c;
  await refuses(t, api.UnsupportedQueryError, () => api.toSql(select(wealth.times(wealth)), engine), /38 digits/);
});

async function schemaOf(t, entities) {
  const server = await ScriptedServer.start();
  const cluster = api.createCluster({ shards: { a: mssql(server.url()) }, entities });
  t.teardown(() => cluster.close().then(() => server.stop()));
  const sent = [];
  cluster.on('statement', (event) => event.kind !== 'transaction' && sent.push(event));
  await cluster.createSchema();
  await cluster.dropSchema();
  return sent;
}

test('the schema is valid, and keeps the meaning of each rule', async (t) => {
  class Odd extends api.entity(
    'odd ] name',
    {
      ...keyed(),
      email: api.text({ length: 50 }).nullable().unique('shard'),
      kind: api.enumOf(["it's", 'b']),
      body: api.text().index(),
      legacy: api.text({ length: 10, collation: 'native' }),
      orderId: api.integer().references(() => Order.c.id, { onDelete: 'restrict' }),
    },
    sharded,
  ) {}
  const sent = await schemaOf(t, [...ENTITIES, Odd]);
  for (const statement of sent) t.deepEqual(faultsOf(statement), [], statement.sql);
  const text = sent.map(({ sql }) => sql).join('\n');
  t.regex(text, /CREATE UNIQUE INDEX .* ON \[odd \]\] name\] \(\[email\]\) WHERE \[email\] IS NOT NULL/);
  t.regex(text, /\[email\] varchar\(200\) COLLATE Latin1_General_100_BIN2_UTF8 NULL CHECK .* <= 50/);
  t.regex(text, /\[legacy\] nvarchar\(20\) NOT NULL/);
});

test('the queries of the catalog are valid T-SQL', (t) => {
  const { columns, indexes, foreignKeys, checks } = engine.dialect.schema.introspection;
  for (const statement of [columns, indexes, foreignKeys, checks]) t.deepEqual(faultsOf(statement), [], statement.sql);
});

/** What each kind of change sends, to a table whose columns each have one check and one default. */
async function changesOfEveryKind() {
  const sent = [];
  const rules = [
    ["check ] 'one'", "([it's ]] old]=N'a')"],
    ['default', '((0))'],
  ];
  const send = async (statement) => {
    sent.push(statement);
    const found = statement.sql.includes('default_constraints') ? rules : rules.slice(0, 1);
    return { rows: statement.sql.startsWith('SELECT') ? found : [], rowCount: 0 };
  };
  const old = { name: "it's ] old" };
  const table = { name: "odd ] 'table'" };
  const changes = engine.dialect.schema.changesTo(table, send);
  const column = (type, more) => ({ ...old, nullable: false, type: { precision: 0, scale: 0, ...type }, ...more });
  const plain = [
    ...['integer', 'bigint', 'real', 'boolean', 'text', 'uuid', 'timestamp', 'date', 'json', 'bytes'].map((name) => ({
      name,
    })),
    { name: 'decimal', precision: 30, scale: 4 },
    { name: 'bytes', length: 16 },
    { name: 'text', length: 10 },
    { name: 'text', length: 10, native: true },
    { name: 'text', length: 4, values: ["it's", 'b'] },
  ];
  for (const type of plain) {
    for (const more of [{}, { nullable: true }, { serverDefault: "'1'" }]) {
      await changes.addColumn(column(type, more));
      await changes.alterColumn(old, column(type, more));
    }
    await changes.addColumn(column(type, { computed: '[id] + 1' }));
  }
  const keys = [column({ name: 'integer' }, { nullable: true }), column({ name: 'integer' }, { name: 'id' })];
  for (const unique of [false, true]) await changes.addIndex(table, { columns: keys, unique });
  for (const onDelete of [undefined, 'cascade', 'set null', 'restrict'])
    await changes.addForeignKey(table, { columns: keys, target: { name: 'people' }, targetColumns: keys, onDelete });
  await changes.dropIndex(old);
  await changes.dropForeignKey(old);
  await changes.renameColumn(old.name, '$& ] new');
  await changes.dropColumn(old);
  await changes.rename('other');
  await changes.drop();
  return sent;
}

test('every change of a migration is valid T-SQL', async (t) => {
  const sent = new Map((await changesOfEveryKind()).map((statement) => [statement.sql, statement]));
  for (const statement of sent.values()) t.deepEqual(faultsOf(statement), [], statement.sql);
  const text = [...sent.keys()].join('\n');
  for (const form of [
    "sp_rename @p1, @p2, N'OBJECT'",
    "sp_rename @p1, @p2, N'COLUMN'",
    "ADD CHECK ([$& ]] new]=N'a')",
    "DROP CONSTRAINT [check ]] 'one']",
    "ALTER COLUMN [it's ]] old] decimal(30, 4) NULL",
    "ADD DEFAULT ('1') FOR [it's ]] old]",
    "ELSE DROP INDEX [it's ]] old] ON [odd ]] 'table']",
    'PERSISTED',
    'ON DELETE SET NULL',
  ])
    t.true(text.includes(form), form);
});

test('random selects and writes compile to valid T-SQL', (t) => {
  t.timeout(3_600_000);
  const samples = fc.sample(choices(400), { seed, numRuns: cases(200) });
  let checked = 0;
  for (const [i, choice] of samples.entries()) {
    const dice = new Dice(choice);
    const statement =
      i % 4 === 0 ? randomWrite(dice, 2, { id: 1, tenant: 1 }) : new Generator(dice).query({ isTop: true }).statement;
    try {
      const compiled = api.toSql(statement, engine);
      t.deepEqual(faultsOf(compiled), [], compiled.sql);
      checked++;
    } catch (error) {
      if (!(error instanceof api.UnsupportedQueryError)) throw error;
    }
  }
  t.true(checked > samples.length * 0.99);
});

test('the check rejects bad SQL', (t) => {
  const bad = [
    'SELECT [t].[a] FROM [t] WHERE',
    'SELECT [t].[a] FROM [t] LIMIT 1',
    'SELECT [t].[a] > 1 FROM [t]',
    'SELECT [t].[a] FROM [t] WHERE [t].[flag]',
    'SELECT [t].[a] FROM [t] WHERE ([t].[a], [t].[b]) IN ((1, 2))',
    'SELECT [t].[a] FROM [t] ORDER BY [t].[a] NULLS LAST',
    'SELECT [t].[a] FROM [t] ORDER BY [t].[a], [t].[a] DESC',
    'SELECT [t].[a] FROM [t] ORDER BY 1 + 1',
    'SELECT [t].[a] FROM [t] ORDER BY [t].[a] OFFSET 0 ROWS FETCH NEXT 0 ROWS ONLY',
    'SELECT TOP (1) [t].[a] FROM [t] ORDER BY [t].[a] OFFSET 1 ROWS',
    'SELECT [s].[a] FROM (SELECT [t].[a] FROM [t] ORDER BY [t].[a]) AS [s]',
    'SELECT DISTINCT [t].[a] FROM [t] ORDER BY [t].[b]',
    'SELECT sum((SELECT 1)) FROM [t]',
    'SELECT count_big(*) FROM [t] GROUP BY (SELECT 1)',
    'SELECT row_number() OVER () FROM [t]',
    'SELECT CAST(1 AS decimal(39, 0))',
    'SELECT @p1',
    `SELECT 1 AS [${'x'.repeat(129)}]`,
    'UPDATE [t] SET [a] = 1 RETURNING [a]',
    'DELETE FROM [t] OUTPUT DELETED.[a] WHERE 1 = 1',
    `INSERT INTO [t] ([a]) VALUES ${Array(1001).fill('(1)').join(', ')}`,
  ];
  t.deepEqual(
    bad.filter((sql) => faultsOf({ sql }, { record: false }).length === 0),
    [],
  );
});
