import {
  count,
  hashChooser,
  InvalidStatementError,
  InvalidValueError,
  insert,
  joinedLoad,
  LimitExceededError,
  select,
  selectinLoad,
  TimeoutError,
  union,
  unionAll,
  update,
} from 'shardwise';
import { runScript, shardsSource } from './support/child.js';
import { everywhere, ids, refuses, testOn } from './support/clusters.js';
import { openFolders, openPeople, Person } from './support/models.js';

const P = Person.c;

async function crowded(open, size, options) {
  const db = await open([Person], options);
  const rows = Array.from({ length: size }, (_, id) => ({
    id,
    tenant: (id % 3) + 1,
    name: `n${id % 7}`,
    age: id % 5 === 0 ? null : id % 4,
  }));
  await db.cluster.transaction((session) => session.execute(insert(Person).values(rows)));
  return db;
}

for (const inTransaction of [false, true]) {
  everywhere(
    `a stream merges in order while its loop uses the session, ${inTransaction ? 'inside' : 'outside'} a transaction`,
    async (t, open) => {
      const { session, read } = await crowded(open, 9000);
      if (inTransaction) await session.execute(update(Person).set({ pay: 0 }).where(P.id.lt(3)));
      const seen = [];
      for await (const person of session.stream(select(Person).orderBy(P.id))) {
        seen.push(person.id);
        if (person.id % 2000 !== 1) continue;
        person.name = 'changed';
        t.is(await session.one(select(Person).where(P.id.eq(person.id))), person);
        if (person.id === 4001) await session.commit();
      }
      await session.commit();
      t.deepEqual(
        [seen.every((id, i) => id === i), seen.length, await read(select(count()).where(P.name.eq('changed')))],
        [true, 9000, [5]],
      );
    },
  );
}

everywhere('leaving a stream early, by break, error or signal, releases its cursors', async (t, open) => {
  const { session } = await crowded(open, 9000, { engine: { lockTimeoutMs: 1000 } });
  const all = select(P.id).orderBy(P.id);
  for (let i = 0; i < 12; i++) for await (const _ of session.stream(all)) break;
  const controller = new AbortController();
  await refuses(t, TimeoutError, async () => {
    for await (const _ of session.stream(all, { signal: controller.signal })) controller.abort();
  });
  await session.execute(update(Person).set({ pay: 1 }));
  for await (const _ of session.stream(all)) break;
  await session.commit();
  t.is(await session.one(select(count()).where(P.pay.eq(1))), 9000);
});

everywhere('a stream loads relationships batch by batch', async (t, open) => {
  const { cluster, Folder } = await openFolders(open);
  for (const load of [selectinLoad, joinedLoad]) {
    const seen = [];
    for await (const folder of cluster
      .session()
      .stream(select(Folder).orderBy(Folder.c.id).options(load(Folder.c.files))))
      seen.push(...ids(folder.files));
    t.deepEqual(seen, [10, 11, 20, 21, 30, 31, 40, 41]);
  }
});

testOn(
  { mixed: [['sqlite'], ['postgres'], ['mysql'], ['sqlite']] },
  'two million objects stream in order under a 128 MB heap',
  async (t, open) => {
    t.timeout(300_000);
    const { databases } = await open([Person], { chooser: hashChooser() });
    const series = {
      sqlite: '(with recursive s(n) as (select 0 union all select n + 1 from s where n < 499999) select n from s) s',
      postgres: 'generate_series(0, 499999) s(n)',
      mysql: '(select seq as n from seq_0_to_499999) s',
    };
    await Promise.all(
      Object.values(databases).map(({ kind, raw }, i) =>
        raw(`insert into people (id, tenant, name, pay) select n * 4 + ${i}, ${i}, 'somebody', 1 from ${series[kind]}`),
      ),
    );
    const source = `
    import { createCluster, entity, integer, select, text } from 'shardwise';
    class Person extends entity('people', { id: integer().primaryKey(), tenant: integer(), name: text() }, { shardKey: 'tenant' }) {}
    const cluster = createCluster({ shards: ${shardsSource(databases)}, entities: [Person] });
    let next = 0;
    for await (const person of cluster.session().stream(select(Person).orderBy(Person.c.id))) if (person.id === next) next++;
    console.log(next);
    await cluster.close();`;
    t.is(await runScript(source, { flags: ['--max-old-space-size=128'] }), '2000000');
  },
);

async function allPages(session, statement, size) {
  const rows = [];
  let after;
  do {
    const page = await session.page(statement, { size, after });
    rows.push(...page.rows);
    after = page.next;
  } while (after !== null);
  return rows;
}

everywhere('pages cover every row once, through ties, NULLs and ids that repeat', async (t, open) => {
  const { session } = await crowded(open, 40);
  await session.execute(insert(Person).values([1, 2, 3].map((tenant) => ({ tenant, id: 100, name: 'n0' }))));
  for (const order of [[], [P.age], [P.age.desc(), P.name], [P.name.desc(), P.age.asc({ nulls: 'last' })]]) {
    const paged = await allPages(session, select(Person).orderBy(...order), 4);
    const keys = ({ age, name }) => order.length > 0 && [age, order.length > 1 && name];
    t.deepEqual(
      [new Set(paged).size, paged.map(keys)],
      [43, (await session.all(select(Person).orderBy(...order))).map(keys)],
    );
  }
  const groups = select({ name: P.name, n: count() }).groupBy(P.name).orderBy(count().desc(), P.name);
  for (const statement of [
    groups,
    select(P.age).distinct().orderBy(P.age),
    select(P.age).orderBy(P.age),
    union(select(P.age), select(P.tenant)).orderBy(P.age),
  ]) {
    t.deepEqual(await allPages(session, statement, 2), await session.all(statement));
  }
});

everywhere('a deep page reads no more than the first, and a joined collection counts parents', async (t, open) => {
  const { session, events } = await crowded(open, 3000);
  const statement = select(Person).orderBy(P.id);
  const { next } = await session.page(statement, { size: 2900 });
  events.length = 0;
  t.deepEqual(ids((await session.page(statement, { size: 3, after: next })).rows), [2900, 2901, 2902]);
  t.true(events.every(({ rowCount, sql }) => rowCount <= 4 && !/OFFSET/.test(sql)));

  const { session: other, Folder } = await openFolders(open);
  t.deepEqual(
    (await allPages(other, select(Folder).options(joinedLoad(Folder.c.files)), 3)).map(({ files }) => files.length),
    [2, 2, 2, 2],
  );
});

everywhere('a cursor that is damaged, or of another order, is refused', async (t, open) => {
  const { session } = await openPeople(open);
  const byName = select(Person).orderBy(P.name);
  const { next } = await session.page(byName, { size: 2 });
  for (const after of ['', 'junk', `A${next}`, 7])
    await refuses(t, InvalidValueError, () => session.page(byName, { size: 2, after }));
  await refuses(t, InvalidValueError, () =>
    session.page(select(Person).orderBy(P.name.desc()), { size: 2, after: next }),
  );
  await refuses(t, InvalidValueError, () => session.page(byName, { size: 0 }));
  for (const statement of [byName.limit(5), unionAll(select(P.id), select(P.id))])
    await refuses(t, InvalidStatementError, () => session.page(statement, { size: 2 }));
});

everywhere('a stream that must make way in a transaction stops at maxMergeRows', async (t, open, name) => {
  const { session } = await crowded(open, 9000, { maxMergeRows: 100 });
  await session.execute(update(Person).set({ pay: 1 }));
  await refuses(t, LimitExceededError, async () => {
    for await (const id of session.stream(select(P.id).orderBy(P.id)))
      if (id === 0) await (name === 'postgres' ? session.commit() : session.get(Person, 5));
  });
});
