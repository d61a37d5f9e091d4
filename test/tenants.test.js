import { setTimeout } from 'node:timers/promises';
import {
  count,
  createCluster,
  deleteFrom,
  entity,
  InvalidValueError,
  insert,
  integer,
  SessionStateError,
  select,
  sql,
  TenantViolationError,
  text,
  update,
} from 'shardwise';
import { everywhere, ids, onSqlite, refuses, testOn } from './support/clusters.js';
import { folders, keyed, openFolders, openPeople, Person, sharded } from './support/models.js';

const inOrder = (source) => select(source).orderBy(source.c.id);

everywhere("a tenant's session sees only its rows, on its shard alone", async (t, open) => {
  const { cluster, Folder, File, Note, sent } = await openFolders(open, {}, true);
  const session = cluster.session({ tenant: 4 });
  t.deepEqual(
    [
      ids(await session.all(inOrder(Folder))),
      ids(await session.all(inOrder(File))),
      ids(await session.all(inOrder(Note))),
    ],
    [[4], [40, 41], [400]],
  );
  t.deepEqual([await session.get(Note, 100), await session.all(select(Folder), { shard: 'b' })], [null, []]);
  t.deepEqual(new Set(sent()), new Set(['a select']));
  t.deepEqual(await session.all(select(Folder.c.id).where(sql`1 = 1 or 2 = 2`)), [4]);
});

everywhere('its writes get the shard key, and stay with its rows', async (t, open) => {
  const { cluster, Folder, File, Note, read } = await openFolders(open, {}, true);
  await cluster.transaction(
    async (session) => {
      session.add(new Folder({ id: 5, files: [new File({ id: 50 })] }));
      await session.execute(insert(Folder).values({ id: 6 }));
      const notes = await session.all(select(Note));
      t.is((await session.execute(update(Note).set({ body: 'mine' }), { synchronize: 'evaluate' })).rowCount, 1);
      t.is(notes[0].body, 'mine');
      t.is((await session.execute(deleteFrom(File).where(File.c.hidden))).rowCount, 1);
      await session.execute(
        update(File)
          .set({ folderId: 6 })
          .where(File.c.id.in([10, 50])),
      );
    },
    { tenant: 4 },
  );
  t.deepEqual(await read(select(Folder.c.tenant).where(Folder.c.id.gt(4))), [4, 4]);
  t.deepEqual(
    await read(
      select(File.c.folderId)
        .where(File.c.id.in([10, 11, 41, 50]))
        .orderBy(File.c.id),
    ),
    [1, 1, 6],
  );
});

everywhere("every path to another tenant's row is refused", async (t, open) => {
  const { cluster, Folder, File, Note, read } = await openFolders(open, {}, true);
  const outside = (type, id) => cluster.transaction((session) => session.get(type, id));
  const change = async (object, values) => Object.assign(await object, values);
  const everything = async () =>
    JSON.stringify(await Promise.all([Folder, File, Note].map((type) => read(inOrder(type)))));
  const before = await everything();
  const attempts = {
    add: (session) => session.add(new Folder({ tenant: 1, id: 9 })),
    insert: (session) => session.execute(insert(Folder).values({ tenant: 2, id: 9 })),
    'insert from a select': (session) =>
      session.execute(insert(Folder).values(select({ tenant: Folder.c.tenant.minus(3), id: Folder.c.id.plus(9) }))),
    'a child of its parent': (session) => session.add(new File({ id: 9, folderId: 1 })),
    'a child on another shard': (session) => session.execute(insert(Note).values({ id: 9, fileId: 20 })),
    'a detached object': async (session) => session.add(await change(outside(Folder, 1), { name: 'x' })),
    'a detached child': async (session) => session.add(await change(outside(Note, 100), { body: 'x' })),
    'deleting a detached child': async (session) => session.delete(await outside(Note, 100)),
    'a detached parent': async (session) => change(session.get(Note, 400), { file: await outside(File, 10) }),
    merge: (session) => session.merge(new Folder({ tenant: 1, id: 1, name: 'x' })),
    'merging a child': async (session) => session.merge(await change(outside(Note, 100), { body: 'x' })),
    upsert: (session) =>
      session.execute(
        insert(Folder)
          .values({ id: 1 })
          .onConflict({ set: { name: 'x' } }),
      ),
    'an upsert that steals': (session) =>
      session.execute(
        insert(File)
          .values({ id: 10, folderId: 4 })
          .onConflict({ set: ({ folderId }) => ({ folderId }) }),
      ),
    'an upsert that gives away': (session) =>
      session.execute(
        insert(File)
          .values({ id: 40, folderId: 4 })
          .onConflict({ set: { folderId: 1 } }),
      ),
    'changing the key': (session) => change(session.get(Folder, 4), { tenant: 1 }),
    'setting the key': (session) => session.execute(update(Folder).set({ tenant: 1 })),
    'pointing a foreign key': (session) => change(session.get(File, 40), { folderId: 1 }),
    'setting a foreign key': (session) => session.execute(update(File).set({ folderId: File.c.folderId.minus(3) })),
    'leaving a row without an owner': (session) => change(session.get(File, 40), { folder: null }),
    'setting the owner to NULL': (session) => session.execute(update(File).set({ folderId: null })),
    'raw SQL': (session) => session.execute(sql`delete from notes`),
    'entities from raw SQL': (session) => session.all(select(Note).fromStatement(sql`select * from notes`)),
  };
  for (const [name, attempt] of Object.entries(attempts))
    await t.throwsAsync(cluster.transaction(attempt, { tenant: 4 }), { instanceOf: TenantViolationError }, name);
  t.is(await everything(), before);
  t.deepEqual(await cluster.session({ tenant: 4, allowRawSql: true }).all(sql`select count(*) as n from notes`), [
    { n: 2 },
  ]);
  await t.throwsAsync(cluster.session({ tenant: 4, allowRawSql: true }).all(sql`select 1`, { shard: 'b' }), {
    message: /goes to the tenant's own shard/,
  });
});

everywhere("a flush cannot reach a row that has become another tenant's", async (t, open) => {
  const { cluster, databases } = await openPeople(open);
  const session = cluster.session({ tenant: 4 });
  const flo = await session.get(Person, 3);
  await databases.a.raw('update people set tenant = 1 where id = 3');
  flo.name = 'mine';
  await t.throwsAsync(session.commit(), { code: 'STALE_DATA' });
});

everywhere('shared entities can be read, and written only when that is allowed', async (t, open) => {
  class Plan extends entity('plans', { id: integer().primaryKey() }, { replicated: true }) {}
  class Log extends entity('logs', {
    id: integer().primaryKey(),
    personId: integer()
      .nullable()
      .references(() => Person.c.id, { crossShard: true }),
  }) {}
  const { cluster, save } = await open([Plan, Log, Person]);
  await save(new Person({ tenant: 2, id: 1, name: 'mine' }), new Person({ tenant: 3, id: 2, name: 'theirs' }));
  for (const write of [
    (session) => session.add(new Plan({ id: 1 })),
    (session) => session.execute(insert(Log).values({ id: 1, personId: 1 })),
    (session) => session.execute(update(Log).set({ personId: 1 })),
  ]) {
    await refuses(t, TenantViolationError, () => cluster.transaction(write, { tenant: 2 }), /allowSharedWrites/);
    await cluster.transaction(write, { tenant: 2, allowSharedWrites: true });
  }
  await refuses(t, TenantViolationError, () =>
    cluster.transaction((session) => session.execute(update(Log).set({ personId: 2 })), {
      tenant: 2,
      allowSharedWrites: true,
    }),
  );
  t.deepEqual(await cluster.session({ tenant: 2 }).all(select(Person.c.name).from(Log).join(Person).crossJoin(Plan)), [
    'mine',
  ]);
});

onSqlite('a tenant that is missing or of the wrong type is an error, never an unscoped session', async (t, open) => {
  const { cluster } = await open(folders().entities);
  for (const tenant of [undefined, null, Number.NaN, '1', {}]) {
    t.throws(() => cluster.session({ tenant }), { instanceOf: InvalidValueError });
    await refuses(t, InvalidValueError, () => cluster.run({ tenant }, () => {}));
  }
  t.throws(() => cluster.session({ tenantId: 1 }), { instanceOf: InvalidValueError });
});

everywhere('run gives each caller its own session', async (t, open) => {
  const { cluster } = await openPeople(open);
  const total = async (pause) => {
    await setTimeout(pause);
    return cluster.currentSession().one(select(count()).from(Person));
  };
  t.deepEqual(
    await Promise.all([1, 4, 2].map((tenant) => cluster.run({ tenant }, () => total(10 - tenant)))),
    [2, 1, 2],
  );
  t.throws(() => cluster.currentSession(), { instanceOf: SessionStateError });
});

everywhere("onBegin runs once on each shard's transaction, before reads too", async (t, open) => {
  const { cluster, events } = await openPeople(open);
  const begun = [];
  const onBegin = async ({ shard, execute }) => begun.push([shard, await execute(sql`select 1 as one`)]);
  await cluster.transaction(
    async (session) => [await session.all(select(Person)), await session.execute(deleteFrom(Person))],
    { tenant: 2, onBegin },
  );
  t.deepEqual(
    [begun, events.map(({ kind }) => kind).slice(0, 3)],
    [[['b', [{ one: 1 }]]], ['transaction', 'internal', 'select']],
  );
});

testOn({ postgres: [['postgres']] }, 'row-level security keeps raw SQL to the tenant', async (t, open) => {
  class Memo extends entity('memos', { ...keyed(), body: text() }, sharded) {}
  const {
    databases: { a },
    save,
  } = await open([Memo]);
  await save(...[1, 2].map((tenant) => new Memo({ tenant, id: tenant, body: `of ${tenant}` })));
  const role = `${a.schema}_app`;
  await a.raw(`create role ${role} login password 'app'; grant usage on schema ${a.schema} to ${role}; grant all on all tables in schema ${a.schema} to ${role};
    alter table memos enable row level security;
    create policy own_rows on memos using (tenant = nullif(current_setting('app.tenant', true), '')::bigint)`);
  const cluster = createCluster({
    shards: {
      a: a.engine({ poolSize: 1 }, Object.assign(new URL(a.address), { username: role, password: 'app' }).href),
    },
    entities: [Memo],
  });
  const onBegin = ({ execute, tenant }) => execute(sql`select set_config('app.tenant', ${String(tenant)}, true)`);
  const bodies = (options) => cluster.transaction((session) => session.all(sql`select body from memos`), options);
  const seen = [await bodies({ tenant: 2, allowRawSql: true, onBegin }), await bodies({})];
  await cluster.close();
  await a.raw(`drop owned by ${role}; drop role ${role}`);
  t.deepEqual(seen, [[{ body: 'of 2' }], []]);
});
