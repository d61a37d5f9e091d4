import {
  aliased,
  avg,
  caseWhen,
  count,
  deleteFrom,
  entity,
  exists,
  InvalidValueError,
  insert,
  inspect,
  integer,
  mergeResults,
  RoutingError,
  SessionStateError,
  select,
  sql,
  text,
  tuple,
  UnevaluatableError,
  UniqueViolationError,
  update,
} from 'shardwise';
import { everywhere, ids, refuses, SETUPS, sorted, testOn } from './support/clusters.js';
import { keyed, openFolders, openPeople, Person, people, sharded } from './support/models.js';

const P = Person.c;
const STRATEGIES = ['auto', 'evaluate', 'fetch'];
const ages = (all) => all.map(({ age }) => age);
const reports = ({ shards }) => shards.map(({ shard, sync, rowCount }) => `${shard} ${sync} ${rowCount}`);

async function loadPeople(open, sessionOptions) {
  const db = await openPeople(open);
  const session = db.cluster.session(sessionOptions);
  const all = await session.all(select(Person).orderBy(P.name));
  db.sent();
  return { ...db, session, all };
}

testOn({ mixed: SETUPS.mixed }, 'fetch uses RETURNING where the shard has it for that statement', async (t, open) => {
  const { session, all, sent } = await loadPeople(open);
  const updated = await session.execute(
    update(Person)
      .set({ age: P.age.minus(10) })
      .where(P.age.gt(35)),
    { synchronize: 'fetch' },
  );
  t.deepEqual(reports(updated), ['a returning 1', 'b returning 1', 'c select 1']);
  t.deepEqual(sent(), ['a update', 'b update', 'c select', 'c update']);
  t.deepEqual(ages(all), [25, 37, 27, null, 42, 31]);
  t.deepEqual(reports(await session.execute(deleteFrom(Person).where(P.id.eq(1)), { synchronize: 'fetch' })), [
    'a returning 1',
    'b returning 1',
    'c returning 1',
  ]);
  t.deepEqual(sent(), ['a delete', 'b delete', 'c delete']);
});

everywhere('the pre-SELECT locks, inside the transaction', async (t, open, name) => {
  const { session, events } = await loadPeople(open);
  await session.execute(update(Person).set({ age: 1 }), { synchronize: 'fetch', shard: name === 'mixed' ? 'c' : 'b' });
  t.deepEqual(
    events.map(({ kind }) => kind),
    ['transaction', 'select', 'update'],
  );
  t.is(/FOR UPDATE|UPDLOCK/.test(events[1].sql), name !== 'sqlite');
});

for (const synchronize of STRATEGIES) {
  everywhere(`${synchronize} touches only the matched objects of each shard`, async (t, open) => {
    const { session, all, sent } = await loadPeople(open);
    const run = (statement, options) => session.execute(statement, { synchronize, ...options });
    await run(
      update(Person)
        .set({ age: caseWhen([[P.age.between(30, 40), P.age.times(2)]], P.age.mod(10)) })
        .where(P.name.notIn(['ann'])),
    );
    t.deepEqual(ages(all), [25, 7, 74, null, 2, 62]);
    await run(
      update(Person)
        .set({ name: P.name.concat('!') })
        .where(P.id.eq(1)),
      { shard: 'b' },
    );
    t.deepEqual(
      all.map(({ name }) => name),
      ['ann', 'bob', 'cy!', 'di', 'ed', 'flo'],
    );
    t.is(
      (
        await run(
          deleteFrom(Person).where(
            tuple(P.id, P.age).in([
              [1, 2],
              [2, 7],
            ]),
            P.name.like('%'),
          ),
        )
      ).rowCount,
      2,
    );
    t.deepEqual(all.map((person) => inspect(person).state[0]).join(''), 'pdppdp');
    if (synchronize === 'evaluate') t.false(sent().some((statement) => statement.endsWith('select')));
    t.deepEqual(
      all.map((person) => inspect(person).changes),
      Array(6).fill({}),
    );
  });

  everywhere(
    `${synchronize} overwrites an unflushed change only to a field that it sets, on a row that it matches`,
    async (t, open) => {
      const { session, all, read } = await loadPeople(open, { autoflush: false });
      for (const person of all) Object.assign(person, { age: 99, name: `${person.name}?` });
      await session.execute(
        update(Person)
          .set({ age: P.age.plus(1) })
          .where(P.age.lt(40)),
        { synchronize },
      );
      t.deepEqual(ages(all), [26, 99, 38, 99, 99, 32]);
      await session.commit();
      t.deepEqual(await read(select(P.age).where(P.name.endsWith('?')).orderBy(P.name)), [26, 99, 38, 99, 99, 32]);
    },
  );

  everywhere(`${synchronize} changes no object if any shard fails`, async (t, open) => {
    const { session, all, databases, read } = await loadPeople(open);
    await databases.b.raw('create unique index one_age on people (age)');
    await refuses(t, UniqueViolationError, () => session.execute(update(Person).set({ age: 5 }), { synchronize }));
    t.deepEqual(ages(all), [25, 47, 37, null, 52, 31]);
    await refuses(t, SessionStateError, () => session.commit());
    await session.rollback();
    t.deepEqual(await read(select(P.age).orderBy(P.name)), ages(all));
  });

  everywhere(`${synchronize} reads back raw SQL and computed columns`, async (t, open) => {
    class Box extends entity(
      'boxes',
      { ...keyed(), label: text(), side: integer(), area: integer().computed('side * side') },
      sharded,
    ) {}
    const { session } = await open([Box]);
    const boxes = [1, 2, 3].map((tenant) => new Box({ id: 1, tenant, label: 'aba', side: tenant }));
    session.add(...boxes);
    await session.execute(
      update(Box).set({ side: Box.c.side.plus(1), label: sql`replace(${Box.c.label}, 'b', ${'%'})` }),
      { synchronize },
    );
    t.deepEqual(
      boxes.map(({ label, area }) => [label, area]),
      [
        ['a%a', 4],
        ['a%a', 9],
        ['a%a', 16],
      ],
    );
  });

  everywhere(`${synchronize} follows a changed primary key`, async (t, open) => {
    const { session, all, sent } = await loadPeople(open);
    await session.execute(
      update(Person)
        .set({ id: P.id.plus(100) })
        .where(P.id.eq(1)),
      { synchronize },
    );
    sent();
    t.deepEqual(
      [ids(all), await session.get(Person, 101, { shard: 'c' }), sent()],
      [[101, 2, 101, 2, 101, 3], all[4], []],
    );
  });

  everywhere(`returning works on every shard with ${synchronize}`, async (t, open) => {
    const { cluster, session, all } = await loadPeople(open);
    const updated = await session.execute(
      update(Person)
        .set({ age: P.age.plus(1) })
        .where(P.age.gt(35), P.age.lt(53))
        .returning({ person: Person, next: P.age.plus(1) }),
      { synchronize },
    );
    t.deepEqual(
      updated.rows.map(({ person, next }) => [all.indexOf(person), person.age, next]),
      [
        [1, 48, 49],
        [2, 38, 39],
        [4, 53, 54],
      ],
    );
    const deleted = await session.execute(deleteFrom(Person).where(P.id.eq(1)).returning(Person), { synchronize });
    t.deepEqual(
      deleted.rows.map((person) => [all.indexOf(person), session.has(person)]),
      [
        [0, false],
        [2, false],
        [4, false],
      ],
    );
    await session.commit();
    const fresh = cluster.session();
    const unseen = await fresh.all(deleteFrom(Person).where(P.id.eq(2)).returning(Person), { synchronize });
    t.deepEqual(
      unseen.map((person) => [person.name, inspect(person).state]),
      [
        ['bob', 'deleted'],
        ['di', 'deleted'],
      ],
    );
  });

  everywhere(`${synchronize} keeps loaded collections right`, async (t, open) => {
    const { session, Folder, File, save } = await openFolders(open);
    await save(new Folder({ tenant: 2, id: 5, files: [new File({ id: 50 })] }));
    const folder = await session.get(Folder, 2);
    const files = await session.load(folder, 'files');
    const [moved] = files;
    await session.execute(
      update(File)
        .set({ folderId: caseWhen([[File.c.id.eq(50), 2]], 5) })
        .where(File.c.id.in([20, 50])),
      { synchronize },
    );
    t.deepEqual([ids(files), (await session.load(moved, 'folder')).id], [[21, 50], 5]);
    await session.execute(insert(File).values({ id: 22, folderId: 2 }), { synchronize });
    await session.execute(deleteFrom(File).where(File.c.hidden), { synchronize });
    t.deepEqual(ids(files), [22, 50]);
  });
}

everywhere('evaluate refuses, before any write, what it cannot compute with certainty', async (t, open) => {
  const { session, all, sent } = await loadPeople(open);
  const run = (condition) => session.execute(deleteFrom(Person).where(condition), { synchronize: 'evaluate' });
  await refuses(t, UnevaluatableError, () => run(sql`${P.age} > 1`), /sql fragment/);
  await refuses(t, UnevaluatableError, () => run(exists(select(aliased(Person)))), /subquery/);
  session.expire(all[4], ['age']);
  await refuses(t, UnevaluatableError, () => run(P.age.gt(1)), /Person\.age/);
  await refuses(
    t,
    InvalidValueError,
    () => session.execute(update(Person).set({ pay: P.id.times(10 ** 7) }), { synchronize: 'evaluate' }),
    /Person\.pay/,
  );
  t.deepEqual(sent(), []);
  await session.commit();
});

for (const synchronize of ['auto', 'fetch']) {
  everywhere(`${synchronize} is exact when another connection changed the rows`, async (t, open) => {
    const { session, all, databases } = await loadPeople(open);
    for (const database of Object.values(databases)) await database.raw('update people set age = 100 - age');
    await session.execute(update(Person).set({ pay: P.age }).where(P.age.gt(60)), { synchronize });
    t.deepEqual(
      all.map(({ pay }) => pay),
      ['75.00', '0.00', '63.00', '0.00', '0.00', '69.00'],
    );
    await session.execute(deleteFrom(Person).where(P.age.lt(60)), { synchronize });
    t.deepEqual(
      all.map((person) => session.has(person)),
      [true, false, true, true, false, true],
    );
  });
}

everywhere('auto costs nothing on a shard without objects, and little for a few objects', async (t, open) => {
  const { session, sent, events } = await open([Person]);
  await session.execute(
    insert(Person).values(
      [1, 2, 3].flatMap((tenant) => Array.from({ length: 3000 }, (_, id) => ({ tenant, id, name: 'x', age: 1 }))),
    ),
  );
  sent();
  const everyone = update(Person).set({ age: P.age.plus(1) });
  t.deepEqual(reports(await session.execute(everyone)), ['a none 3000', 'b none 3000', 'c none 3000']);
  t.false(events.some(({ sql: text }) => /RETURNING|OUTPUT/.test(text)));
  t.deepEqual(sent(), ['a update', 'b update', 'c update']);

  const few = await session.all(select(Person).where(P.id.lt(10)));
  sent();
  t.is((await session.execute(everyone)).rowCount, 9000);
  t.deepEqual(ages(few), Array(30).fill(3));
  const fetched = events.filter(({ kind, sql: text }) => kind === 'select' || /RETURNING|OUTPUT/.test(text));
  t.true(fetched.length === 3 && fetched.every(({ rowCount }) => rowCount <= 10));
});

testOn(
  { sqlite: SETUPS.sqlite },
  'auto on SQLite fetches the written rows when an index shows them to be few',
  async (t, open) => {
    const { session } = await open([Person]);
    await session.execute(
      insert(Person).values(Array.from({ length: 3000 }, (_, id) => ({ tenant: 1, id, name: 'x', age: 1 }))),
    );
    const few = await session.all(select(Person).where(P.id.lt(3)).orderBy(P.id));
    const older = async (condition) =>
      reports(
        await session.execute(
          update(Person)
            .set({ age: P.age.plus(1) })
            .where(condition),
          { shard: 'a' },
        ),
      );
    t.deepEqual(await older(P.id.between(1, 50)), ['a returning 50']);
    t.deepEqual(await older(P.id.gte(2)), ['a select 2998']);
    t.deepEqual(ages(few), [1, 2, 3]);
  },
);

everywhere('without synchronization, objects are left as they are until they are next met', async (t, open) => {
  const { session, all } = await loadPeople(open);
  t.deepEqual(reports(await session.execute(update(Person).set({ age: 1 }), { synchronize: false })), [
    'a none 3',
    'b none 2',
    'c none 1',
  ]);
  t.is(all[2].age, 37);
  t.is((await session.get(Person, 1, { shard: 'b' })).age, 1);
});

everywhere('objects follow a write once, however a hook splits or repeats it', async (t, open) => {
  const { session, all } = await loadPeople(open);
  session.onOrmExecute(async (state, next) =>
    state.kind === 'update'
      ? mergeResults([await next({ shard: 'a' }), await next({ shard: 'b' }), await next({ shard: 'b' })])
      : next(),
  );
  for (const synchronize of STRATEGIES)
    t.is((await session.execute(update(Person).set({ age: P.age.plus(1) }), { synchronize })).rowCount, 7);
  t.deepEqual(ages(all), [28, 50, 43, null, 52, 34]);
});

everywhere('a subquery over all shards feeds the WHERE and SET of a write', async (t, open) => {
  const { session, all } = await loadPeople(open);
  const other = aliased(Person);
  await session.execute(
    update(Person)
      .set({ pay: select(count()).from(other).scalar() })
      .where(P.age.gt(select(avg(other.c.age)).scalar())),
  );
  t.deepEqual(
    all.map(({ pay }) => pay),
    ['0.00', '6.00', '0.00', '0.00', '6.00', '0.00'],
  );
  await session.execute(update(Person).set({ age: select(count()).from(other).where(other.c.age.lt(P.age)).scalar() }));
  t.deepEqual(ages(all), [0, 3, 2, 0, 4, 1]);
  const { rows } = await session.execute(
    deleteFrom(Person)
      .where(exists(select(other).where(other.c.age.eq(P.age), other.c.name.ne(P.name))))
      .returning(P.name),
  );
  t.deepEqual(rows, ['ann', 'di']);
});

everywhere('an update cannot tie a row to another shard key', async (t, open) => {
  const { session, File } = await openFolders(open);
  await refuses(
    t,
    RoutingError,
    () => session.execute(update(File).set({ folderId: 4 }).where(File.c.id.eq(10))),
    /File\.folderId/,
  );
  await refuses(
    t,
    RoutingError,
    () => session.execute(update(File).set({ folderId: 2 }).where(File.c.id.eq(10))),
    /File\.folderId/,
  );
  t.is((await session.execute(update(File).set({ folderId: 1 }).where(File.c.id.eq(10)))).rowCount, 1);
});

everywhere(
  'a bulk insert is split by shard and by the parameter limit, and returns its rows in order',
  async (t, open) => {
    const { session, sent, read } = await open([Person]);
    const rows = Array.from({ length: 45_000 }, (_, id) => ({ id, tenant: (id % 3) + 1, name: `n${id}` }));
    t.deepEqual(reports(await session.execute(insert(Person).values(rows))), [
      'a none 15000',
      'b none 15000',
      'c none 15000',
    ]);
    t.true(sent().length <= 90);
    const returned = await session.all(
      insert(Person)
        .values(
          people()
            .map(({ id, tenant, name }) => ({ id: -id, tenant, name }))
            .toReversed(),
        )
        .returning(Person),
    );
    t.deepEqual(
      returned.map((person) => person.name + inspect(person).identityToken),
      ['floa', 'edc', 'dib', 'cyb', 'boba', 'anna'],
    );
    t.is((await session.execute(insert(Person).values([]))).rowCount, 0);
    await session.commit();
    t.deepEqual(await read(select(count()).from(Person)), [45_006]);
  },
);

everywhere('rows too large for one packet are split', async (t, open) => {
  const { session } = await open([Person]);
  const name = 'é'.repeat(500_000);
  await session.execute(insert(Person).values(Array.from({ length: 20 }, (_, id) => ({ id, tenant: 3, name }))));
  t.is(await session.one(select(count()).where(P.name.eq(name))), 20);
});

everywhere('an insert from a select places each row by its own key', async (t, open) => {
  const { session } = await openPeople(open);
  await session.execute(
    insert(Person).values(select({ id: P.age, tenant: P.id, name: P.name.concat(' copy') }).where(P.age.gt(35))),
  );
  t.deepEqual(
    sorted(
      (await session.all(select(Person).where(P.name.endsWith('copy')))).map(
        (person) => person.name + inspect(person).identityToken,
      ),
    ),
    ['bob copyb', 'cy copya', 'ed copya'],
  );
});
