import * as api from 'shardwise';
import { ENTITIES as RICH } from './random/model.js';
import { runScript, shardsSource } from './support/child.js';
import { everywhere, KEYS, onSqlite, refuses, SETUPS, testOn } from './support/clusters.js';
import { newDatabase } from './support/databases.js';
import { keyed, Person, people, sharded } from './support/models.js';

const { entity, integer, text, decimal, enumOf, select, insert, MappingError, InvalidValueError } = api;
const mixed = { mixed: SETUPS.mixed };
const ops = ({ steps }) =>
  steps.map(({ op, table, column }) => [op, table, column?.name ?? column].filter(Boolean).join(' '));
const versions = async (cluster, migrations) =>
  (await cluster.status({ migrations, tenants: 0 })).shards.map((shard) =>
    shard.migrations.map(({ state }) => state).join(),
  );
const nick = {
  name: 'nick',
  steps: [{ op: 'addColumn', table: 'people', column: { name: 'nick', type: 'text' }, fill: 'none' }],
};

/** Generates the next migration for these entities, applies it as a file would hold it, and checks that nothing is left. */
async function evolve(t, db, entities, options) {
  const cluster = db.reopen({ entities });
  db.history ??= [];
  const draft = JSON.parse(JSON.stringify(await cluster.generateMigration(db.history)));
  db.history.push({ name: `m${db.history.length + 1}`, steps: draft.steps });
  await cluster.migrate(db.history, options);
  t.deepEqual(
    [await cluster.generateMigration(db.history), (await cluster.verify()).problems],
    [{ steps: [], notes: [] }, []],
  );
  return { cluster, draft };
}

function blog({ author = {}, post = {}, options = {}, onDelete = 'cascade' } = {}) {
  class Author extends entity(
    'authors',
    { ...keyed(), name: text({ length: 10 }), state: enumOf(['new', "it's"]).default('new'), ...author },
    { ...sharded, ...options },
  ) {}
  const authorId = integer().references(() => Author.c.id, { onDelete });
  class Post extends entity(
    'posts',
    { id: integer().primaryKey().generated('shard'), authorId, ...post },
    { shardWith: 'authorId' },
  ) {}
  return { Author, Post, entities: [Author, Post] };
}

async function openBlog(t, open, shape) {
  const { Author, Post, entities } = blog(shape);
  const db = await open(entities, { create: false });
  const { cluster } = await evolve(t, db, entities);
  await cluster.transaction((session) =>
    session.execute(insert(Author).values([1, 2, 3].map((id) => ({ id, tenant: id, name: 'ann' })))),
  );
  await cluster.transaction((session) =>
    session.execute(insert(Post).values([1, 2, 3].map((authorId) => ({ authorId })))),
  );
  return db;
}

everywhere('a generated first migration gives what createSchema gives', async (t, open) => {
  class Setting extends entity('settings', {
    name: text().primaryKey(),
    level: enumOf(['a\\b', '[c]', 'd"e']),
    only: enumOf(['one']),
    size: integer().serverDefault('7').index(),
    twice: integer().computed('size * 2'),
    legacy: text({ length: 20, collation: 'native' }).nullable().unique(),
    body: text().index(),
    long: text({ length: 2000 }),
  }) {}
  const { cluster } = await open([...RICH, Setting]);
  t.deepEqual([await cluster.generateMigration(), (await cluster.verify()).problems], [{ steps: [], notes: [] }, []]);
  const db = await open([], { create: false });
  await evolve(t, db, [...RICH, Setting]);
  await t.throwsAsync(db.databases.b.raw('select 1 from settings'), { any: true });
});

everywhere('columns, indexes and foreign keys change, and the rows stay', async (t, open) => {
  const db = await openBlog(t, open, { author: { price: decimal(8, 2).default('1.50'), motto: text().nullable() } });
  const { Author, Post, entities } = blog({
    author: {
      name: text({ length: 40 }).index(),
      state: enumOf(['new', "it's", 'gone']),
      price: decimal(20, 4),
      motto: text().default('hello'),
      score: api.bigint().default(2n ** 60n),
      seen: api.timestamp().default(new Date(5)),
      data: api.json().default({ a: [1] }),
      key: api.bytes().default(new Uint8Array([1, 255])),
      rank: integer().serverDefault('3'),
      next: integer().computed('tenant + 1'),
    },
    post: { title: text({ length: 30 }).nullable().unique('shard') },
    options: { indexes: [{ fields: ['tenant', 'name'], unique: true }] },
    onDelete: 'restrict',
  });
  const { cluster } = await evolve(t, db, entities, { allowDataLoss: true });
  const filled = {
    name: 'ann',
    state: 'new',
    price: '1.5000',
    motto: 'hello',
    score: 2n ** 60n,
    seen: new Date(5),
    data: { a: [1] },
    key: new Uint8Array([1, 255]),
    rank: 3,
  };
  await cluster.transaction(async (session) => {
    const authors = await session.all(select(Author).orderBy(Author.c.id));
    t.deepEqual(
      authors.map((author) => ({ ...author })),
      [1, 2, 3].map((id) => ({ id, tenant: id, ...filled, next: id + 1 })),
    );
    for (const author of authors)
      Object.assign(author, { state: 'gone', name: 'x'.repeat(40), price: '1234567890123456.7891' });
    session.add(...authors.map(({ id }) => new Post({ authorId: id })));
    t.deepEqual(await session.all(select(Post.c.id).orderBy(Post.c.id)), [1, 1, 1, 2, 2, 2]);
  });
  for (const tenant of [1, 2, 3])
    await refuses(t, api.ForeignKeyViolationError, () =>
      cluster.transaction((session) => session.execute(api.deleteFrom(Author)), { tenant }),
    );
});

everywhere('a step that drops data needs the flag, and nothing is applied without it', async (t, open) => {
  const db = await openBlog(t, open, { author: { motto: text().nullable().index() } });
  const cluster = db.reopen({ entities: [blog({ author: { age: integer().nullable() } }).Author] });
  const draft = await cluster.generateMigration(db.history);
  t.deepEqual(ops(draft), [
    'dropForeignKey posts',
    'addColumn authors age',
    'dropIndex authors',
    'dropColumn authors motto',
    'dropTable posts',
  ]);
  t.regex(draft.notes.join(), /renameColumn/);
  const losses = [
    draft.steps,
    [{ op: 'sql', sql: 'delete from posts' }],
    [{ op: 'alterColumn', table: 'authors', column: { name: 'tenant', type: 'real' } }],
  ];
  for (const steps of losses)
    await refuses(
      t,
      InvalidValueError,
      () => cluster.migrate([...db.history, { name: 'loss', steps }]),
      /allowDataLoss/,
    );
  t.deepEqual(await versions(cluster), ['applied', 'applied', 'applied']);
  await cluster.migrate([...db.history, { name: 'loss', steps: draft.steps }], { allowDataLoss: true });
  t.deepEqual((await cluster.verify()).problems, []);
});

everywhere('renames keep the rows and the rules', async (t, open) => {
  const db = await openBlog(t, open);
  class Writer extends entity(
    'writers',
    { ...keyed(), name: text({ length: 10 }), phase: enumOf(['new', "it's"]) },
    sharded,
  ) {}
  class Post extends entity(
    'posts',
    {
      id: integer().primaryKey().generated('shard'),
      writerId: integer().references(() => Writer.c.id, { onDelete: 'cascade' }),
    },
    { shardWith: 'writerId' },
  ) {}
  const cluster = db.reopen({ entities: [Writer, Post] });
  const steps = [
    { op: 'renameTable', table: 'authors', to: 'writers' },
    { op: 'renameColumn', table: 'writers', column: 'state', to: 'phase' },
    { op: 'renameColumn', table: 'posts', column: 'author_id', to: 'writer_id' },
  ];
  await cluster.migrate([...db.history, { name: 'renames', steps }]);
  t.deepEqual(
    [(await cluster.verify()).problems, await cluster.session().all(select(Writer.c.phase).from(Writer).join(Post))],
    [[], ['new', 'new', 'new']],
  );
});

everywhere('after a failure on one shard, a rerun goes on from that step', async (t, open) => {
  const { cluster, save, databases } = await open([Person]);
  await save(...people(), new Person({ tenant: 2, id: 7, name: 'cy' }));
  const migration = {
    name: 'names',
    steps: [
      { op: 'sql', sql: 'update people set age = age + 1' },
      ...nick.steps,
      { op: 'addIndex', table: 'people', columns: ['nick', 'age'] },
      {
        op: 'sql',
        sql: 'insert into people (id, tenant, name, pay, nick) select 7, min(tenant), min(name), 0, min(nick) from people',
      },
    ],
  };
  const error = await refuses(
    t,
    api.UniqueViolationError,
    () => cluster.migrate([migration]),
    /Step 4 of the migration 'names' failed on shard 'b'/,
  );
  t.deepEqual([error.shard, await versions(cluster, [migration])], ['b', ['applied', 'partial', 'pending']]);
  await databases.b.raw('delete from people where id = 7');
  t.deepEqual(
    (await cluster.migrate([migration], { dryRun: true })).applied.map(({ shard }) => shard),
    ['b', 'c'],
  );
  await cluster.migrate([migration]);
  t.deepEqual(
    await cluster.session().all(select(Person.c.age).where(Person.c.id.eq(1)).orderBy(Person.c.tenant)),
    [26, 38, 53],
  );
  t.deepEqual((await cluster.migrate([migration])).applied, []);
  await refuses(
    t,
    MappingError,
    () => cluster.migrate([{ ...migration, steps: migration.steps.slice(1) }]),
    /has been changed/,
  );
});

everywhere('a rule that the rows break is refused, and can be corrected', async (t, open) => {
  const { cluster, save } = await open([Person]);
  await save(...people());
  const column = { name: 'boss', type: 'integer' };
  const key = { op: 'addForeignKey', table: 'people', columns: ['boss'], target: 'people', targetColumns: ['id'] };
  const migrate = (...steps) => cluster.migrate([{ name: 'boss', steps }]);
  await refuses(t, api.NotNullViolationError, () => migrate({ op: 'addColumn', table: 'people', column }, key), /fill/);
  const added = { op: 'addColumn', table: 'people', column, fill: 99 };
  await refuses(t, api.ForeignKeyViolationError, () => migrate(added, key));
  await migrate(added, { op: 'sql', sql: 'update people set boss = 1' }, key);
  t.deepEqual(await versions(cluster), ['applied', 'applied', 'applied']);
});

testOn({ mariadb: SETUPS.mariadb }, 'a process that dies between DDL and its record is resumed', async (t, open) => {
  const { cluster, save, databases } = await open([Person]);
  await save(...people());
  const source = `import { createCluster, listChooser } from 'shardwise';
    const cluster = createCluster({ shards: ${shardsSource(databases)}, entities: [], chooser: listChooser(${JSON.stringify(KEYS)}) });
    cluster.on('statement', ({ sql, shard }) => shard === 'b' && sql.startsWith('ALTER') && process.kill(process.pid, 'SIGKILL'));
    await cluster.migrate([${JSON.stringify(nick)}]);`;
  t.is((await t.throwsAsync(runScript(source))).signal, 'SIGKILL');
  await cluster.migrate([nick]);
  t.deepEqual(await databases.b.raw('select nick from people'), [['none'], ['none']]);
  await t.throwsAsync(databases.b.raw('update people set nick = null'));
});

testOn(mixed, 'two deploys at once take each step once, from nothing', async (t, open) => {
  const { cluster, reopen, read } = await open([Person], { create: false });
  const first = { name: 'first', steps: (await cluster.generateMigration()).steps };
  const seed = {
    name: 'seed',
    steps: [{ op: 'sql', sql: "insert into people (id, tenant, name, pay) select count(*), 1, 'x', 0 from people" }],
  };
  const reports = await Promise.all([cluster, reopen(), reopen()].map((each) => each.migrate([first, seed])));
  t.deepEqual([reports.flatMap(({ applied }) => applied).length, await read(select(Person.c.id))], [6, [0, 0, 0]]);
});

for (const fromNothing of [true, false]) {
  testOn(
    mixed,
    `a new shard catches up, in a cluster made by ${fromNothing ? 'migrations' : 'createSchema'}`,
    async (t, open) => {
      class Plan extends entity('plans', { id: integer().primaryKey() }, { replicated: true }) {}
      const { cluster, shards, reopen, save } = await open([Person, Plan], {
        create: !fromNothing,
        chooser: api.hashChooser(),
        leaseMs: 30,
      });
      const raw = [
        { op: 'sql', sql: 'insert into plans (id) values (1)' },
        { op: 'sql', sql: 'create view names as select name from people' },
      ];
      const migrations = [{ name: 'first', steps: [...(await cluster.generateMigration()).steps, ...raw] }];
      await cluster.migrate(migrations);
      await save(new Plan({ id: 2 }));
      const d = await newDatabase('postgres');
      t.teardown(d.drop);
      const grown = reopen({ shards: { ...shards, d: d.engine() } });
      await grown.migrate(migrations);
      t.deepEqual([await versions(grown, migrations), (await grown.verify()).problems], [Array(4).fill('applied'), []]);
      t.is(
        await d.raw('select * from names').then(
          () => true,
          () => false,
        ),
        fromNothing,
      );
      await refuses(t, api.TopologyError, () => cluster.migrate([...migrations, nick]), /'d'/);
    },
  );
}

onSqlite('a table that SQLite must make anew keeps its triggers, views, indexes and counter', async (t, open) => {
  const { cluster, databases } = await open([], { chooser: api.hashChooser() });
  const setUp = [
    `create table parts (id integer primary key autoincrement, -- a comment, with a comma
      code text unique default x'00' collate nocase, "odd, name" text check ("odd, name" <> ')'), within integer references parts (id) on delete set null default 1)`,
    'create table log (id integer references parts (id) on delete cascade)',
    'create index by_code on parts (lower(code))',
    'create trigger logged after insert on parts begin insert into log values (new.id); end',
    'create view codes as select code from parts',
    "insert into parts (id, code) values (1, 'a'), (9, 'b')",
    'delete from parts where id = 9',
  ];
  const steps = [
    { op: 'alterColumn', table: 'parts', column: { name: 'code', type: 'text' } },
    { op: 'dropForeignKey', table: 'parts', columns: ['within'] },
    { op: 'dropIndex', table: 'parts', columns: ['code'], unique: true },
    { op: 'sql', sql: "insert into parts (code) values ('a')" },
  ];
  await cluster.migrate([{ name: 'm', steps: [...setUp.map((sql) => ({ op: 'sql', sql })), ...steps] }], {
    allowDataLoss: true,
  });
  const { raw } = databases.c;
  t.deepEqual(
    [
      await raw('select id from log'),
      await raw("select * from codes where code = 'A'"),
      await raw('select within from parts'),
    ],
    [[[1], [10]], [], [[1], [1]]],
  );
  t.deepEqual(await raw("select count(*) from sqlite_schema where name = 'by_code'"), [[1]]);
  await t.throwsAsync(raw(`update parts set "odd, name" = ')'`), { any: true });
});

onSqlite('a mistake in any migration is found before the first step', async (t, open) => {
  const { cluster } = await open([Person]);
  const column = { name: 'x', type: 'text' };
  const mistakes = [
    [{ op: 'addcolumn', table: 'people', column }, /an op/],
    [{ op: 'addColumn', table: 'people', column: { ...column, nulable: true } }, /nulable/],
    [{ op: 'addColumn', table: 'people', column: { name: 'x', type: 'decimal' } }, /precision/],
    [{ op: 'addColumn', table: 'people', column, fill: 1 }, /fill of people\.x/, InvalidValueError],
    [{ op: 'createTable', table: 'x', columns: [column], primaryKey: ['y'] }, /'y'/],
    [{ op: 'dropTable', table: 'shardwise_meta' }, /shardwise_/],
    [{ op: 'sql', sql: { postgres: 'select 1' } }, /no SQL for sqlite/],
  ];
  for (const [step, message, type = MappingError] of mistakes)
    await refuses(t, type, () => cluster.migrate([nick, { name: 'bad', steps: [step] }]), message);
  for (const given of [[nick, nick], undefined, 'no/such/folder', [{ steps: [] }]])
    await refuses(t, MappingError, () => cluster.migrate(given));
  await refuses(t, MappingError, () => cluster.generateMigration([nick]), /Migrate first/);
  t.deepEqual(await versions(cluster), ['', '', '']);
});

testOn(
  { sqlite: SETUPS.sqlite, mariadb: SETUPS.mariadb },
  'raw SQL that drops data is known in any spelling',
  async (t, open, setup) => {
    const { cluster } = await open([Person]);
    const check = (sql) => cluster.migrate([{ name: 'raw', steps: [{ op: 'sql', sql }] }], { dryRun: true });
    const losses = [
      'delete t from t join u',
      'DELETE IGNORE FROM t',
      'merge into t using u on true when matched then delete',
      'create or replace table t (a int)',
      'alter table t drop checksum',
      'alter table t add a int, drop b',
      'alter table if exists t drop "b"',
      "-- don't\ndrop table t -- it's",
      'drop /* old */ table t',
      'drop type mood cascade',
      "do $$ begin execute 'drop table t'; end $$",
      'truncate t',
      ...(setup === 'mariadb' ? ["select '\\''; drop table t; select ''", '/*!50000 drop table t */'] : []),
    ];
    for (const sql of losses) await t.throwsAsync(check(sql), { message: /allowDataLoss/ }, sql);
    const harmless = [
      'alter table t alter a drop not null, drop constraint c',
      'alter table t add foreign key (a) references u (id) on delete cascade',
      'create trigger x after insert or delete on t execute function f()',
      "update t set a = truncate(a, 2), dropped = 'drop table t', `delete` = 1",
      '-- never drop table t\ndrop view v',
    ];
    for (const sql of harmless) await t.notThrowsAsync(check(sql), sql);
  },
);

everywhere('a number that loses digits needs the flag, and is rounded alike on every shard', async (t, open) => {
  const priced = (price) => entity('prices', { id: integer().primaryKey(), price }, { replicated: true });
  const Price = priced(decimal(24, 5));
  const { cluster, reopen, save } = await open([Price]);
  await save(new Price({ id: 1, price: '122.49555' }));
  const history = [];
  const alter = (column) => [
    ...history,
    {
      name: `m${history.length}`,
      steps: [{ op: 'alterColumn', table: 'prices', column: { name: 'price', ...column } }],
    },
  ];
  for (const [column, field, price, loses] of [
    [{ type: 'decimal', precision: 25, scale: 6 }, decimal(25, 6), '122.495550', false],
    [{ type: 'decimal', precision: 24, scale: 4 }, decimal(24, 4), '122.4956', true],
    [{ type: 'decimal', precision: 10, scale: 3 }, decimal(10, 3), '122.496', true],
    [{ type: 'decimal', precision: 10, scale: 1 }, decimal(10, 1), '122.5', true],
    [{ type: 'real' }, api.real(), 122.5, true],
    [{ type: 'integer' }, integer(), 123, true],
  ]) {
    const migrations = alter(column);
    if (loses && column.type !== 'real')
      await refuses(t, InvalidValueError, () => cluster.migrate(migrations), /allowDataLoss/);
    if (price === '122.5')
      await refuses(t, InvalidValueError, () =>
        cluster.migrate(alter({ ...column, precision: 3 }), { allowDataLoss: true }),
      );
    await cluster.migrate(migrations, { allowDataLoss: loses });
    history.push(migrations.at(-1));
    const Now = priced(field);
    const session = reopen({ entities: [Now] }).session();
    for (const shard of ['a', 'b', 'c'])
      t.deepEqual(await session.all(select(Now.c.price).where(Now.c.price.eq(price)), { shard }), [price]);
  }
});

testOn(mixed, 'databases are adopted as their first migration leaves them', async (t, open) => {
  const Client = entity('clients', { id: integer().primaryKey().generated(), tenant: integer() }, sharded);
  const Plan = entity('plans', { id: integer().primaryKey() }, { replicated: true });
  const { cluster, databases, save } = await open([Client, Plan], { create: false, chooser: api.directoryChooser() });
  for (const [i, { raw }] of Object.values(databases).entries()) {
    await raw('create table accounts (id bigint primary key, org bigint not null)');
    await raw(`insert into accounts values (${1_024_000 + i * 1000}, ${i})`);
  }
  await databases.a.raw('create table plans (id bigint primary key)');
  await databases.a.raw('insert into plans values (1)');
  const steps = [
    { op: 'renameTable', table: 'accounts', to: 'clients' },
    { op: 'renameColumn', table: 'clients', column: 'org', to: 'tenant' },
    { op: 'addIndex', table: 'clients', columns: ['tenant'] },
    { op: 'createTable', table: 'plans', columns: [{ name: 'id', type: 'integer' }], primaryKey: ['id'] },
  ];
  await cluster.migrate([{ name: 'first', steps }]);
  await save(...[0, 1, 2].map((tenant) => new Client({ tenant })));
  for (const tenant of [0, 1, 2]) t.is((await cluster.session({ tenant }).all(select(Client))).length, 2);
  t.deepEqual((await cluster.verify()).problems, []);
});

onSqlite('a home table that becomes replicated gets a note, since its copies start empty', async (t, open) => {
  const plans = (options) => entity('plans', { id: integer().primaryKey() }, options);
  const Plan = plans({});
  const { reopen, save } = await open([Plan]);
  await save(new Plan({ id: 1 }));
  t.regex((await reopen({ entities: [plans({ replicated: true })] }).generateMigration()).notes.join(), /start empty/);
});

everywhere('a column changes its type under a foreign key', async (t, open) => {
  const shape = (length) => {
    const Land = entity('lands', { code: text({ length }).primaryKey() }, { replicated: true });
    const code = text({ length }).references(() => Land.c.code, { onDelete: 'cascade' });
    return [Land, entity('towns', { ...keyed(), code }, sharded)];
  };
  const [Land, Town] = shape(2);
  const db = await open([Land, Town]);
  await db.save(new Land({ code: 'is' }), ...[1, 2, 3].map((id) => new Town({ id, tenant: id, code: 'is' })));
  await evolve(t, db, shape(100));
  t.deepEqual(await db.read(select(Town.c.code)), ['is', 'is', 'is']);
});

testOn(mixed, 'a computed column comes after the column that it reads, and goes before it', async (t, open) => {
  const sums = (fields) => [entity('sums', { ...keyed(), ...fields }, sharded)];
  const db = await open(sums({}));
  await evolve(t, db, sums({ twice: integer().computed('size * 2'), size: integer().default(1) }));
  await evolve(t, db, sums({}), { allowDataLoss: true });
});

testOn(mixed, 'addForeignKey replaces a key that does something else on delete', async (t, open) => {
  const db = await openBlog(t, open);
  const cluster = db.reopen({ entities: blog({ onDelete: 'restrict' }).entities });
  const key = { columns: ['author_id'], target: 'authors', targetColumns: ['id'], onDelete: 'restrict' };
  await cluster.migrate([...db.history, { name: 'keep', steps: [{ op: 'addForeignKey', table: 'posts', ...key }] }]);
  t.deepEqual((await cluster.verify()).problems, []);
});

testOn(mixed, 'a change of type that one engine refuses is taken by none', async (t, open) => {
  const { cluster } = await open([Person]);
  const steps = [{ op: 'alterColumn', table: 'people', column: { name: 'name', type: 'uuid' } }];
  await refuses(
    t,
    MappingError,
    () => cluster.migrate([{ name: 'm', steps }], { allowDataLoss: true }),
    /every engine/,
  );
  t.deepEqual(await versions(cluster), ['', '', '']);
});

testOn(mixed, 'a fill comes before a default, so that replicated copies agree', async (t, open) => {
  const plans = (fields) => entity('plans', { id: integer().primaryKey(), ...fields }, { replicated: true });
  const now = { sqlite: "'now'", postgres: 'now()', mysql: 'now(3)' };
  const [Old, Plan] = [plans({}), plans({ at: api.timestamp().nullable().serverDefault(now) })];
  const { reopen, save } = await open([Old]);
  await save(new Old({ id: 1 }));
  const cluster = reopen({ entities: [Plan] });
  const { steps, notes } = await cluster.generateMigration();
  t.regex(notes.join(), /plans\.at .* fill/);
  await cluster.migrate([{ name: 'm', steps: [{ ...steps[0], fill: new Date(5).toISOString() }] }]);
  t.deepEqual([await cluster.session().all(select(Plan.c.at)), (await cluster.verify()).problems], [[new Date(5)], []]);
});

testOn(
  mixed,
  'altering a renamed column replaces the check of its type, and keeps a handwritten one',
  async (t, open) => {
    const { cluster, databases } = await open([Person]);
    const column = (name, values) => ({ name, type: 'text', values, nullable: true });
    const steps = [
      { op: 'sql', sql: 'create table levels (id bigint primary key, low bigint not null check (low > 0))' },
      { op: 'addColumn', table: 'levels', column: column('old', ['x']) },
      { op: 'renameColumn', table: 'levels', column: 'old', to: 'kind' },
      { op: 'renameColumn', table: 'levels', column: 'low', to: 'n' },
      { op: 'alterColumn', table: 'levels', column: column('kind', ['x', 'y']) },
      { op: 'alterColumn', table: 'levels', column: { name: 'n', type: 'integer', nullable: true } },
    ];
    await cluster.migrate([{ name: 'm', steps }], { allowDataLoss: true });
    for (const { raw } of Object.values(databases)) {
      await raw("insert into levels values (1, null, 'y')");
      for (const row of ["2, -1, 'x'", "3, 1, 'z'"])
        await t.throwsAsync(raw(`insert into levels values (${row})`), { any: true, message: /constraint/i });
    }
  },
);
