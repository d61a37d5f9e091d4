import {
  aliased,
  belongsTo,
  cast,
  count,
  entity,
  except,
  exists,
  hasMany,
  InvalidStatementError,
  identityToken,
  inspect,
  integer,
  intersect,
  json,
  lag,
  literal,
  not,
  rank,
  select,
  sql,
  sum,
  text,
  toSql,
  UnsupportedQueryError,
  union,
  unionAll,
  update,
} from 'shardwise';
import { mysql } from 'shardwise/mysql';
import { postgres } from 'shardwise/postgres';
import { sqlite } from 'shardwise/sqlite';
import { everywhere, ids, onSqlite, refuses, sorted } from './support/clusters.js';
import { keyed, openFolders, openPeople, Person, sharded } from './support/models.js';

const P = Person.c;

everywhere('joins along a relationship, a foreign key or a condition stay on the shards', async (t, open) => {
  const { session, Folder, File, Note, sent } = await openFolders(open, {}, true);
  const file = aliased(File);
  const files = select(File).subquery();
  const pairs = (other) =>
    select({ folder: Folder.c.id, file: other.c.id })
      .orderBy(other.c.id)
      .where(Folder.c.tenant.in([2, 3]));
  const statements = [
    pairs(File).join(Folder.c.files),
    pairs(File).join(File),
    pairs(File).from(File).join(Folder),
    pairs(File).join(File, File.c.folderId.eq(Folder.c.id)),
    pairs(File).where(File.c.folderId.eq(Folder.c.id)),
    pairs(file).join(Folder.c.files.ofType(file)),
    pairs(file).join(file, Folder.c.files),
    pairs(files).join(files),
  ];
  for (const statement of statements) {
    t.deepEqual((await session.all(statement)).map(Object.values), [
      [2, 20],
      [2, 21],
      [3, 30],
      [3, 31],
    ]);
    t.deepEqual(sent(), ['b select', 'c select']);
  }
  const rows = await session.all(
    select({ file: File, note: Note })
      .from(Folder)
      .join(Folder.c.files)
      .leftJoin(File.c.notes.and(Note.c.id.gt(0)))
      .where(Folder.c.tenant.eq(3))
      .orderBy(File.c.id),
  );
  t.deepEqual(
    [rows.map(({ file: { id }, note }) => [id, note?.id ?? null]), sent()],
    [
      [
        [30, 300],
        [31, null],
      ],
      ['c select'],
    ],
  );
});

everywhere('a full join keeps the unmatched rows of both sides', async (t, open) => {
  const { session } = await openPeople(open);
  const other = aliased(Person);
  const rows = await session.all(
    select({ left: Person, right: other })
      .fullJoin(other, other.c.age.eq(P.age.plus(6)))
      .orderBy(P.name, other.c.name),
  );
  t.deepEqual(
    rows.map(({ left, right }) => `${left?.name ?? ''}-${right?.name ?? ''}`),
    ['-ann', '-bob', '-di', '-ed', 'ann-flo', 'bob-', 'cy-', 'di-', 'ed-', 'flo-cy'],
  );
});

everywhere('any, has and correlated subqueries', async (t, open) => {
  const { session, Folder, File, Note, sent } = await openFolders(open, {}, true);
  t.deepEqual(
    await session.all(
      select(Folder.c.id)
        .where(Folder.c.files.any(File.c.notes.any(Note.c.id.gt(250))))
        .orderBy(Folder.c.id),
    ),
    [3, 4],
  );
  sent();
  t.deepEqual(
    [
      await session.all(select(File.c.id).where(File.c.folder.has(Folder.c.tenant.eq(2)), not(File.c.notes.any()))),
      sent(),
    ],
    [[21], ['b select']],
  );
  const files = select(count()).where(File.c.folderId.eq(Folder.c.id)).scalar();
  t.deepEqual([await session.all(select(files).from(Folder)), sent().length], [[2, 2, 2, 2], 3]);
  t.deepEqual(await session.all(select(Folder.c.id).where(Folder.c.id.eq(select(count()).from(Folder).scalar()))), [4]);
});

onSqlite('a malformed select is refused, and says what to write', async (t, open) => {
  class Trip extends entity(
    'trips',
    { ...keyed(), driverId: integer().references(() => Person.c.id), riderId: integer().references(() => Person.c.id) },
    sharded,
  ) {}
  class Other extends entity('others', keyed(), sharded) {}
  const { session, events } = await open([Person, Trip, Other]);
  const mistakes = [
    [() => select(Trip).join(Person), /Several foreign keys.*Trip\.driverId.*Trip\.riderId/],
    [() => select(Trip).join(Other), /No foreign key/],
    [() => select({ a: P.id, b: Other.c.id }), /Nothing links Other to Person.*crossJoin/],
    [() => select(Person).join(Person, P.id.eq(P.age)), /aliased\(Person\)/],
    [() => select(Person).join(select(Other)), /\.subquery\(\)/],
    [() => select(Person).where(P.id.eq(select(Other.c.id))), /\.scalar\(\)/],
    [() => select({ n: select(count()).from(Other) }), /\.scalar\(\)/],
    [() => select(P.name).limit(1).fromSelf().where(P.age.gt(1)), /Person\.age is not selected by the inner query/],
    [() => select(P.name).join(Other, Other.c.id.eq(P.id)).fromSelf(Other.c.id), /does not select it/],
    [() => select({ name: P.name, n: count() }), /groupBy/],
    [() => select(Person).where(count().gt(1)), /having/],
    [() => select(P.name).distinct().orderBy(P.age), /distinct/],
    [() => select(Person).where(P.name.eq(P.age)), /cast\(\)/],
    [() => select(rank()), /over\(\)/],
    [() => union(select(P.id), select({ a: P.id, b: P.age })), /1, 2 columns/],
    [
      () =>
        select(Person)
          .join(Other, Other.c.id.eq(P.id))
          .where(exists(select(Other.c.id).where(Other.c.id.eq(P.age)))),
      /from\(\)/,
    ],
  ];
  for (const [build, message] of mistakes) await refuses(t, InvalidStatementError, () => session.all(build()), message);
  t.deepEqual(events, []);
  t.deepEqual(await session.all(select({ a: P.id, b: Other.c.id }).crossJoin(Other)), []);
});

everywhere('subqueries get stable names and distinct labels of any length', async (t, open) => {
  const { session, shards, Folder, File } = await openFolders(open);
  const build = () => select({ folder: Folder, file: File }).join(Folder.c.files).subquery();
  const pairs = build();
  t.deepEqual(Object.keys(pairs.c), ['id', 'tenant', 'name', 'id_1', 'hidden', 'folderId']);
  const [first, second] = [pairs, build()].map((sub) => toSql(select(sub.c.id_1), shards.b).sql);
  t.is(first, second);
  const [folder, file] = [aliased(Folder, pairs), aliased(File, pairs)];
  const rows = await session.all(select({ folder, file }).orderBy(file.c.id.desc()).limit(3));
  t.deepEqual(
    rows.map((row) => [row.folder.id, row.file.id, inspect(row.file).identityToken]),
    [
      [4, 41, 'a'],
      [4, 40, 'a'],
      [3, 31, 'c'],
    ],
  );
  const long = 'é'.repeat(80);
  const wide = select({
    [`${long}a`]: File.c.id,
    [`${long}b`]: File.c.folderId,
    ID: File.c.hidden,
    id: File.c.id,
  }).subquery();
  t.deepEqual(
    await session.first(select({ a: wide.c[`${long}a`], b: wide.c[`${long}b`], c: wide.c.ID }).orderBy(wide.c.id)),
    { a: 10, b: 1, c: false },
  );
});

everywhere("after fromSelf, an entity's columns mean the subquery's", async (t, open) => {
  const { session, Folder, File } = await openFolders(open);
  const lastTwo = select(Folder).orderBy(Folder.c.id.desc()).limit(2);
  t.deepEqual(
    await session.all(lastTwo.fromSelf(File.c.id).join(Folder.c.files).where(Folder.c.tenant.lt(4)).orderBy(File.c.id)),
    [30, 31],
  );
  t.deepEqual(ids(await session.all(lastTwo.fromSelf().fromSelf().orderBy(Folder.c.id))), [3, 4]);
  t.is(await session.one(lastTwo.fromSelf(count())), 2);
  const totals = select({ hidden: File.c.hidden, total: sum(File.c.id) }).groupBy(File.c.hidden);
  t.deepEqual(await session.all(totals.fromSelf().where(totals.selected.total.gt(100))), [
    { hidden: true, total: 104 },
  ]);
});

everywhere('set operations take an order and a limit, and keep their columns apart', async (t, open) => {
  const { session } = await openPeople(open);
  const [young, odd] = [P.age.lt(40), P.id.mod(2).eq(1)].map((condition) => select(P.name).where(condition));
  t.deepEqual(await session.all(union(young, odd).orderBy(P.name.desc()).limit(3)), ['flo', 'ed', 'cy']);
  t.deepEqual(await session.all(unionAll(young, odd.orderBy(P.name).limit(1)).orderBy(P.name)), [
    'ann',
    'ann',
    'cy',
    'flo',
  ]);
  t.deepEqual(
    [sorted(await session.all(intersect(young, odd))), await session.all(except(odd, young))],
    [['ann', 'cy', 'flo'], ['ed']],
  );
  const flo = P.name.eq('flo');
  const twice = unionAll(select({ a: P.id, b: P.id }).where(flo), select({ b: P.pay, a: P.age }).where(flo));
  t.deepEqual(await session.all(twice.orderBy(twice.selected.b)), [
    { a: 31, b: '0.00' },
    { a: 3, b: '3.00' },
  ]);
});

everywhere('fromStatement loads entities from a union, raw SQL or RETURNING', async (t, open) => {
  const { session } = await openPeople(open);
  const named = (name) => select(Person).where(P.name.eq(name));
  const found = await session.all(
    select(Person).fromStatement(union(named('cy'), named('ed'), named('cy')).orderBy(P.name.desc())),
  );
  t.deepEqual(
    found.map((person) => person.name + inspect(person).identityToken),
    ['edc', 'cyb'],
  );
  const raw = select(Person).fromStatement(sql`select pay, age, name, tenant, id from people where name = ${'cy'}`);
  t.is(await session.one(raw, { shard: 'b' }), found[1]);
  await refuses(t, UnsupportedQueryError, () => session.all(raw), /option shard/);
  await refuses(
    t,
    InvalidStatementError,
    () => session.all(select(Person).fromStatement(sql`select id from people`), { shard: 'c' }),
    /no column named tenant/,
  );
  const written = await session.all(
    select(Person).fromStatement(update(Person).set({ age: 1 }).where(P.name.eq('ed')).returning(Person)),
  );
  t.deepEqual([written[0] === found[0], found[0].age], [true, 1]);
});

everywhere('raw SQL runs on one shard, with its values bound', async (t, open) => {
  const { session, read } = await openPeople(open);
  const nasty = "'; drop table people; --";
  for (const shard of ['a', 'b', 'c']) {
    t.is((await session.execute(sql`update people set name = ${nasty} where id = ${1}`, { shard })).rowCount, 1);
    t.deepEqual(await session.all(sql`select name, id from people where id = 1`, { shard }), [{ name: nasty, id: 1 }]);
  }
  await session.rollback();
  for (const shard of ['a', 'b', 'c']) await t.throwsAsync(session.all(sql`delete from people`, { shard }));
  t.deepEqual(await read(select(count()).from(Person)), [6]);
  await refuses(t, UnsupportedQueryError, () => session.all(select(sql`max(${P.age})`)), /may aggregate.*perRow/);
  const shout = sql`upper(${P.name})`.as(text()).perRow();
  t.deepEqual(await session.all(select(shout).where(sql`${P.age} > ${40} -- old`).orderBy(shout.desc())), [
    'ED',
    'BOB',
  ]);
});

everywhere('a recursive CTE follows a foreign key on each shard', async (t, open) => {
  class Node extends entity(
    'nodes',
    {
      ...keyed(),
      name: text(),
      parentId: integer()
        .nullable()
        .references(() => Node.c.id),
      parent: () => belongsTo(Node),
      children: () => hasMany(Node),
    },
    sharded,
  ) {}
  const { session, save, sent } = await open([Node]);
  await save(
    ...[1, 2, 3].flatMap((tenant) =>
      Array.from({ length: 1200 }, (_, id) => new Node({ tenant, id, name: 'n', parentId: id === 0 ? null : id - 1 })),
    ),
  );
  const N = Node.c;
  const tree = (roots) =>
    select({ id: N.id, depth: literal(0), path: N.name })
      .where(N.parentId.isNull(), roots)
      .recursiveCte((self) =>
        select({ id: N.id, depth: self.c.depth.plus(1), path: self.c.path.concat('/') })
          .from(self)
          .join(Node, N.parentId.eq(self.c.id)),
      );
  const one = tree(N.tenant.eq(3));
  t.deepEqual(
    [await session.first(select(one.c.path).orderBy(one.c.depth.desc())), sent()],
    [`n${'/'.repeat(1199)}`, ['c select']],
  );
  t.is(await session.one(select(count()).from(tree(N.tenant.gt(0)))), 3600);
  const crossing = select(N.id)
    .where(N.id.eq(0))
    .recursiveCte((self) =>
      select(N.id)
        .from(self)
        .join(Node, N.id.eq(self.c.id.plus(1))),
    );
  await refuses(t, UnsupportedQueryError, () => session.all(select(crossing.c.id)), /recursive CTE/);

  const below = select(Node)
    .where(N.id.eq(1198))
    .recursiveCte((self) => select(Node).join(self, N.parentId.eq(self.c.id)));
  t.deepEqual(
    sorted((await session.all(select(aliased(Node, below)))).map((node) => node.id + inspect(node).identityToken)),
    ['1198a', '1198b', '1198c', '1199a', '1199b', '1199c'],
  );
  t.deepEqual(await session.all(select(N.id).where(N.children.any(N.id.eq(5)), N.tenant.eq(2))), [4]);
});

everywhere('window functions and identityToken', async (t, open) => {
  const { session } = await openPeople(open);
  const byAge = { orderBy: [P.age.desc()] };
  const rows = await session.all(
    select({
      shard: identityToken(),
      rank: rank().over(byAge),
      before: lag(P.name, 1, '-').over(byAge),
      total: sum(P.age).over({ partitionBy: [P.tenant] }),
    }).orderBy(P.name),
  );
  t.deepEqual(rows.map(Object.values), [
    ['a', 5, 'flo', 72],
    ['a', 2, 'ed', 72],
    ['b', 3, 'bob', 37],
    ['b', 6, 'ann', 37],
    ['c', 1, '-', 52],
    ['a', 4, 'cy', 31],
  ]);
  t.deepEqual(
    await session.all(
      select({ shard: identityToken(), n: count() }).from(Person).groupBy(identityToken()).orderBy(identityToken()),
    ),
    [
      { shard: 'a', n: 3 },
      { shard: 'b', n: 2 },
      { shard: 'c', n: 1 },
    ],
  );
});

everywhere('JSON fields are reached by path', async (t, open) => {
  class Event extends entity('events', { ...keyed(), data: json() }, sharded) {}
  const { session, save } = await open([Event]);
  await save(
    ...[1, 2, 3].map(
      (tenant) => new Event({ tenant, id: 1, data: { 'a "b".c': [{ n: tenant }], none: null, word: 'é' } }),
    ),
  );
  const { data } = Event.c;
  const n = cast(data.at('a "b".c', 0, 'n'), integer());
  const parts = {
    n,
    list: data.at('a "b".c'),
    none: data.at('none'),
    word: cast(data.at('word'), text()),
    notArray: data.at('word', 0),
    notNumber: cast(data.at('word'), integer()),
  };
  t.deepEqual(
    await session.all(select(parts).where(n.gt(0)).orderBy(n)),
    [1, 2, 3].map((value) => ({
      n: value,
      list: [{ n: value }],
      none: null,
      word: 'é',
      notArray: null,
      notNumber: null,
    })),
  );
});

everywhere('names with quotes and SQL stay names', async (t, open) => {
  const odd = (name) => `${name} "'\`\\?$1%; --x`;
  class Odd extends entity(
    odd('t'),
    {
      id: integer().primaryKey().generated('shard').column(odd('id')),
      tenant: integer().column('select'),
      word: text().index().column(odd('w')),
    },
    sharded,
  ) {}
  const { session } = await open([Odd]);
  const objects = [1, 2, 3, 1, 2, 3].map((tenant) => new Odd({ tenant, word: odd('v') }));
  session.add(...objects);
  await session.execute(update(Odd).set({ word: Odd.c.word.concat('!') }), { synchronize: 'fetch' });
  for (const object of objects) object.word += object.id;
  const sub = select({ [odd('label')]: Odd.c.word })
    .where(Odd.c.word.startsWith(odd('v')))
    .cte();
  t.deepEqual(await session.all(select(sub.c[odd('label')]).distinct().orderBy(sub.c[odd('label')])), [
    `${odd('v')}!1`,
    `${odd('v')}!2`,
  ]);
});

onSqlite('toSql binds values and quotes names, without connecting', (t) => {
  const statement = select(P.name).where(P.tenant.eq(7)).orderBy(P.age, P.name).limit(5);
  t.deepEqual(
    [sqlite('/nowhere/a.db'), postgres('postgres://127.0.0.1:1/none'), mysql('mysql://127.0.0.1:1/none')].map(
      (engine) => toSql(statement, engine),
    ),
    [
      {
        sql: 'SELECT "people"."name" FROM "people" WHERE "people"."tenant" = ? ORDER BY "people"."age", "people"."name" LIMIT 5',
        params: [7],
      },
      {
        sql: 'SELECT "people"."name" FROM "people" WHERE "people"."tenant" = $1::bigint ORDER BY "people"."age" NULLS FIRST, "people"."name" LIMIT 5',
        params: [7],
      },
      {
        sql: 'SELECT `people`.`name` FROM `people` WHERE `people`.`tenant` = CAST(? AS SIGNED) ORDER BY `people`.`age`, `people`.`name` LIMIT 5',
        params: [7],
      },
    ],
  );
});
