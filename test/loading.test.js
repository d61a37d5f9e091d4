import {
  belongsTo,
  containsEager,
  count,
  entity,
  hasMany,
  InvalidStatementError,
  integer,
  joinedLoad,
  onShard,
  select,
  selectinLoad,
} from 'shardwise';
import { everywhere, ids, refuses } from './support/clusters.js';
import { keyed, openFolders, sharded } from './support/models.js';

const outline = (all) => all.map(({ id, files }) => [id, files.toArray().map((file) => [file.id, ids(file.notes)])]);
const whole = (...ns) =>
  ns.map((n) => [
    n,
    [
      [n * 10, [n * 100]],
      [n * 10 + 1, []],
    ],
  ]);

everywhere("loads in one tick become one query for each parent's shard", async (t, open) => {
  const { session, Folder, sent } = await openFolders(open);
  const all = await session.all(select(Folder).where(Folder.c.tenant.ne(3)).orderBy(Folder.c.id));
  sent();
  const loaded = await Promise.all(all.map((folder) => session.load(folder, 'files')));
  t.deepEqual(
    [loaded.map(ids), sent()],
    [
      [
        [10, 11],
        [20, 21],
        [40, 41],
      ],
      ['a select', 'b select'],
    ],
  );
  await session.load(all, 'files');
  t.deepEqual(sent(), []);
});

everywhere('a to-one in the identity map costs no SQL', async (t, open) => {
  const { session, Folder, File, sent } = await openFolders(open);
  const folder = await session.get(Folder, 2);
  const [near, far] = await session.all(
    select(File)
      .where(File.c.id.in([20, 30]))
      .orderBy(File.c.id),
  );
  sent();
  t.deepEqual([(await session.load(near, 'folder')) === folder, sent()], [true, []]);
  t.deepEqual([(await session.load(far, 'folder')).id, sent()], [3, ['c select']]);
});

everywhere('a loaded collection is read again after a commit', async (t, open) => {
  const { session, Folder, File, save } = await openFolders(open);
  const folder = await session.get(Folder, 2);
  await session.load(folder, 'files');
  await session.commit();
  await save(new File({ id: 22, folderId: 2 }));
  t.deepEqual(
    [ids(folder.files), ids(await session.load(folder, 'files'))],
    [
      [20, 21],
      [20, 21, 22],
    ],
  );
});

everywhere('eager loads follow nested paths', async (t, open) => {
  const { cluster, Folder, File, sent } = await openFolders(open, {}, true);
  const path = [Folder.c.files, File.c.notes];
  const plans = [
    [[selectinLoad(...path)], 9],
    [[joinedLoad(...path)], 3],
    [[joinedLoad(Folder.c.files), selectinLoad(...path)], 6],
    [[selectinLoad(Folder.c.files), joinedLoad(...path)], 6],
  ];
  for (const [options, statements] of plans) {
    t.deepEqual(
      outline(
        await cluster.session().all(
          select(Folder)
            .orderBy(Folder.c.id)
            .options(...options),
        ),
      ),
      whole(1, 2, 3, 4),
    );
    t.is(sent().length, statements);
  }
  const session = cluster.session();
  await session.all(select(Folder).options(selectinLoad(Folder.c.files)));
  t.deepEqual(
    outline(
      await session.all(
        select(Folder)
          .orderBy(Folder.c.id)
          .options(selectinLoad(...path)),
      ),
    ),
    whole(1, 2, 3, 4),
  );
  await refuses(
    t,
    InvalidStatementError,
    () => session.all(select(File).options(selectinLoad(...path))),
    /does not select Folder/,
  );
});

everywhere('a limit with a joined collection counts parents, also where ids repeat across shards', async (t, open) => {
  const { cluster, Folder, File, save } = await openFolders(open, {}, true);
  await save(new Folder({ tenant: 3, id: 2, files: [new File({ id: 77 })] }));
  const page = select(Folder).orderBy(Folder.c.id.desc(), Folder.c.tenant).limit(3).offset(1);
  t.deepEqual(outline(await cluster.session().all(page.options(joinedLoad(Folder.c.files, File.c.notes)))), [
    ...whole(3, 2),
    [2, [[77, []]]],
  ]);
  t.deepEqual(
    ids(
      (await cluster.session().first(select(Folder).where(Folder.c.tenant.eq(2)).options(joinedLoad(Folder.c.files))))
        .files,
    ),
    [20, 21],
  );
  const contained = await cluster
    .session()
    .all(page.join(Folder.c.files).orderBy(File.c.id).options(containsEager(Folder.c.files)));
  t.deepEqual(
    contained.map(({ files }) => ids(files)),
    [[30, 31], [20, 21], [77]],
  );
});

everywhere("containsEager takes the statement's own join, and and() narrows a load", async (t, open) => {
  const { cluster, Folder, File } = await openFolders(open);
  const all = select(Folder).orderBy(Folder.c.id);
  const hidden = Folder.c.files.and(File.c.hidden);
  for (const statement of [
    all.join(Folder.c.files).where(File.c.hidden).options(containsEager(Folder.c.files)),
    all.options(joinedLoad(hidden)),
    all.options(selectinLoad(hidden)),
  ]) {
    t.deepEqual(
      (await cluster.session().all(statement)).map(({ files }) => ids(files)),
      [[11], [21], [31], [41]],
    );
  }
  await refuses(
    t,
    InvalidStatementError,
    () => cluster.session().all(all.options(containsEager(Folder.c.files))),
    /Join it/,
  );
});

everywhere('a joined load leaves groups as they are', async (t, open) => {
  const { session, Folder, File } = await openFolders(open);
  const rows = await session.all(
    select({ folder: Folder, n: count(File.c.id) })
      .join(Folder.c.files)
      .groupBy(Folder.c.id)
      .orderBy(Folder.c.id)
      .options(joinedLoad(Folder.c.files)),
  );
  t.deepEqual(
    rows.map(({ folder, n }) => [n, folder.files.length]),
    Array(4).fill([2, 2]),
  );
});

everywhere('a relationship can load by default', async (t, open) => {
  const { cluster, Folder, File } = await openFolders(
    open,
    { files: { load: 'selectin' }, notes: { load: 'joined' }, folder: { load: 'joined' } },
    true,
  );
  t.deepEqual(outline([await cluster.session().get(Folder, 3)]), whole(3));
  t.deepEqual(outline([(await cluster.session().get(File, 20)).folder]), whole(2));
});

everywhere('onShard carries on to later loads', async (t, open) => {
  class Hub extends entity(
    'hubs',
    { id: integer().primaryKey(), spokes: () => hasMany(Spoke, { orderBy: Spoke.c.id }) },
    { replicated: true },
  ) {}
  class Spoke extends entity(
    'spokes',
    { ...keyed(), hubId: integer().references(() => Hub.c.id), hub: () => belongsTo(Hub) },
    sharded,
  ) {}
  const { cluster, session, save } = await open([Hub, Spoke]);
  await save(new Hub({ id: 1, spokes: [1, 2, 3].map((n) => new Spoke({ tenant: n, id: n })) }));
  t.deepEqual(ids(await session.load(await session.one(select(Hub).options(onShard('b'))), 'spokes')), [2]);
  t.deepEqual(ids((await cluster.session().one(select(Hub).options(selectinLoad(Hub.c.spokes)))).spokes), [1, 2, 3]);
});
