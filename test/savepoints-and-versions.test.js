import {
  entity,
  insert,
  inspect,
  integer,
  SessionStateError,
  StaleDataError,
  select,
  text,
  UniqueViolationError,
  update,
} from 'shardwise';
import { everywhere, ids, refuses } from './support/clusters.js';
import { keyed, openFolders, openPeople, Person, sharded } from './support/models.js';

const P = Person.c;

everywhere('a savepoint that throws undoes its own work, on every shard and in the objects', async (t, open) => {
  const { session, read } = await openPeople(open);
  const all = await session.all(select(Person).orderBy(P.name));
  const added = new Person({ tenant: 3, id: 9, name: 'inner' });
  all[0].age = 1;
  const failing = session.savepoint(async () => {
    all[0].age = 2;
    session.add(added);
    session.delete(all[2]);
    await session.savepoint(() => session.execute(update(Person).set({ pay: 9 })));
    throw new RangeError('mine');
  });
  await refuses(t, RangeError, () => failing);
  t.deepEqual(
    [all[0].age, all[4].pay, inspect(all[2]).state, inspect(added).state],
    [1, '0.00', 'persistent', 'transient'],
  );
  t.is(await session.savepoint(async () => Object.assign(all[4], { age: 3 }).age), 3);
  await session.commit();
  t.deepEqual(await read(select(P.age).where(P.pay.eq(0)).orderBy(P.name)), [1, 47, 37, null, 3, 31]);
});

everywhere('a failed write inside a savepoint leaves the transaction usable', async (t, open) => {
  const { session, read } = await openPeople(open);
  for (const tenant of [1, 2, 3]) {
    session.add(new Person({ tenant, id: 8, name: 'kept' }));
    await refuses(t, UniqueViolationError, () =>
      session.savepoint(() => session.add(new Person({ tenant, id: 1, name: 'twin' }))),
    );
    const swallowing = () => session.execute(insert(Person).values({ tenant, id: 1, name: 'twin' })).catch(() => {});
    await refuses(t, SessionStateError, () => session.savepoint(swallowing));
  }
  await refuses(t, SessionStateError, () => session.savepoint(() => session.commit()), /inside a savepoint/);
  await session.commit();
  t.deepEqual(await read(select(P.name).where(P.name.in(['kept', 'twin']))), ['kept', 'kept', 'kept']);
});

everywhere('savepoints that start at once take turns', async (t, open) => {
  const { session, read } = await open([Person]);
  const work = (id) =>
    session.savepoint(async () => {
      session.add(new Person({ tenant: 2, id, name: 'x' }));
      await session.flush();
      if (id % 2 === 0) throw new Error('even');
    });
  await Promise.allSettled([1, 2, 3, 4].map(work));
  await session.commit();
  t.deepEqual(await read(select(P.id).orderBy(P.id)), [1, 3]);
});

everywhere('a rollback restores collections, also those loaded after a write', async (t, open) => {
  const { session, Folder, File } = await openFolders(open);
  const [early, late] = [await session.get(Folder, 2), await session.get(Folder, 3)];
  const files = await session.load(early, 'files');
  const first = files.at(0);
  files.remove(first);
  files.add(new File({ id: 22 }));
  late.files.add(new File({ id: 32 }));
  t.deepEqual(ids(await session.load(late, 'files')), [30, 31, 32]);
  await session.rollback();
  t.deepEqual([ids(files), ids(late.files), first.folder === early, first.folderId], [[20, 21], [30, 31], true, 2]);
});

class Page extends entity(
  'pages',
  { ...keyed(), title: text(), body: text().default(''), version: integer().version() },
  sharded,
) {}
const pages = () =>
  [1, 2, 3].flatMap((tenant) => [1, 2].map((n) => new Page({ tenant, id: tenant * 10 + n, title: 'first' })));

everywhere('a version rises with each update, and a stale one stops updates and deletes', async (t, open) => {
  const { cluster, session, save } = await open([Page]);
  await save(...pages());
  for (const id of [11, 21, 31]) {
    const [page, sibling] = [await session.get(Page, id), await session.get(Page, id + 1)];
    page.title = 'second';
    await session.commit();
    t.is(page.version, 2);
    await cluster.transaction((other) => other.execute(update(Page).set({ title: 'theirs' }).where(Page.c.id.eq(id))));
    [page.title, sibling.title] = ['mine', 'too'];
    await refuses(t, StaleDataError, () => session.flush());
    await session.rollback();
    session.delete(page);
    await refuses(t, StaleDataError, () => session.flush());
    await session.rollback();
    t.like(await session.get(Page, id), { title: 'theirs', version: 3 });
    await refuses(t, StaleDataError, () =>
      session.merge(new Page({ tenant: page.tenant, id, title: 'old', version: 2 })),
    );
  }
});

for (const synchronize of ['auto', 'evaluate', 'fetch']) {
  everywhere(`a bulk update raises the version, and hides no other writer, with ${synchronize}`, async (t, open) => {
    const { cluster, session, save } = await open([Page]);
    await save(...pages());
    const all = await session.all(select(Page).orderBy(Page.c.id));
    await session.execute(update(Page).set({ title: 'bulk' }), { synchronize });
    t.deepEqual(
      all.map(({ version }) => version),
      Array(6).fill(2),
    );
    for (const page of all) page.title = 'mine';
    await session.commit();

    await cluster.transaction((other) => other.execute(update(Page).set({ body: 'theirs' })));
    await session.execute(update(Page).set({ title: 'bulk' }), { synchronize });
    // Either the object has caught up whole, or its version still shows that it has not.
    t.deepEqual(
      all.map(({ body, version }) => [body, version]),
      Array(6).fill(synchronize === 'evaluate' ? ['', 4] : ['theirs', 5]),
    );
  });
}
