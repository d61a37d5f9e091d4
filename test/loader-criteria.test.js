import {
  aliased,
  count,
  deleteFrom,
  exists,
  joinedLoad,
  select,
  selectinLoad,
  sql,
  unionAll,
  update,
  withLoaderCriteria,
} from 'shardwise';
import { everywhere, ids, onSqlite, sorted } from './support/clusters.js';
import { openFolders } from './support/models.js';

const VISIBLE = [10, 20, 30, 40];

everywhere('criteria apply to every occurrence of the entity', async (t, open) => {
  const { session, Folder, File } = await openFolders(open);
  const file = aliased(File);
  const [sub, cte] = [select(File).subquery(), select(File).cte()];
  const shapes = {
    from: select(File.c.id),
    alias: select(file.c.id),
    relationship: select(File.c.id).from(Folder).join(Folder.c.files),
    handwritten: select(file.c.id).from(Folder).join(file, file.c.folderId.eq(Folder.c.id)),
    left: select(File.c.id).from(Folder).leftJoin(File),
    fullOnRight: select(File.c.id).from(Folder).fullJoin(File),
    fullOnLeft: select(File.c.id).from(File).fullJoin(Folder),
    subquery: select(sub.c.id),
    cte: select(cte.c.id),
    union: unionAll(select(File.c.id).where(File.c.id.lt(25)), select(file.c.id).where(file.c.id.gt(25))),
    scalar: select(select(File.c.id).where(File.c.folderId.eq(Folder.c.id)).scalar()).from(Folder),
    fromSelf: select(File).fromSelf(File.c.id),
  };
  for (const criteria of [File.c.hidden.eq(false), (occurrence) => occurrence.c.hidden.eq(false)]) {
    const visible = withLoaderCriteria(File, criteria);
    for (const [name, statement] of Object.entries(shapes))
      t.deepEqual(sorted(await session.all(statement.options(visible))), VISIBLE, name);
    for (const condition of [
      Folder.c.files.any(File.c.hidden),
      exists(select(File).where(File.c.hidden)),
      Folder.c.id.in(select(file.c.folderId).where(file.c.hidden)),
    ]) {
      t.is(await session.one(select(count()).from(Folder).where(condition).options(visible)), 0);
    }
    t.deepEqual(
      ids(await session.all(select(File).fromStatement(sql`select * from files`).options(visible), { shard: 'c' })),
      [30],
    );
  }
  t.is(
    await session.one(
      select(count())
        .from(Folder)
        .leftJoin(File)
        .options(withLoaderCriteria(File, File.c.id.lt(0))),
    ),
    4,
  );
});

everywhere('criteria reach eager and later loads, but not a refresh', async (t, open) => {
  const { cluster, Folder, File } = await openFolders(open);
  const filesOf = async (settings, ...loads) => {
    const session = cluster.session();
    const folder = await session.one(
      select(Folder)
        .where(Folder.c.id.eq(3))
        .options(withLoaderCriteria(File, File.c.hidden.eq(false), settings), ...loads),
    );
    return ids(await session.load(folder, 'files'));
  };
  for (const loads of [[], [joinedLoad(Folder.c.files)], [selectinLoad(Folder.c.files)]]) {
    for (const settings of [{}, { loaderOnly: true }, { includeAliases: false }])
      t.deepEqual(await filesOf(settings, ...loads), [30]);
  }
  t.deepEqual(await filesOf({ propagateToLoaders: false }), [30, 31]);

  const session = cluster.session();
  const counted = (source, settings) =>
    session.one(
      select(count())
        .from(source)
        .options(withLoaderCriteria(File, File.c.hidden, settings)),
    );
  t.deepEqual(
    [await counted(File, { loaderOnly: true }), await counted(aliased(File), { includeAliases: false })],
    [8, 8],
  );
});

for (const synchronize of ['auto', 'evaluate', 'fetch']) {
  everywhere(`bulk writes honour criteria, with ${synchronize}`, async (t, open) => {
    const { session, Folder, File } = await openFolders(open);
    const [all, files] = [await session.all(select(Folder).orderBy(Folder.c.id)), await session.all(select(File))];
    const small = withLoaderCriteria([Folder, File], (occurrence) => occurrence.c.id.in([2, 3, 20, 31]));
    await session.execute(update(Folder).set({ name: 'x' }).options(small), { synchronize });
    await session.execute(deleteFrom(File).options(small), { synchronize });
    t.deepEqual(
      [all.map(({ name }) => name), sorted(ids(files.filter((file) => !session.has(file))))],
      [
        ['', 'x', 'x', ''],
        [20, 31],
      ],
    );
  });
}

onSqlite(
  "a hook's filter holds for get and to-one loads, even of objects in memory, and takes new values each time",
  async (t, open) => {
    const { session, Folder, File } = await openFolders(open);
    const [folder, file] = [await session.get(Folder, 2), await session.get(File, 21)];
    let banned = 2;
    session.onOrmExecute((state, next) =>
      next({
        statement: state.statement.options(withLoaderCriteria(Folder, (occurrence) => occurrence.c.id.ne(banned))),
      }),
    );
    t.deepEqual(
      [await session.get(Folder, 2), await session.load(file, 'folder'), session.has(folder)],
      [null, null, true],
    );
    await session.refresh(folder);
    banned = 3;
    t.deepEqual([(await session.get(Folder, 2)) === folder, await session.get(Folder, 3)], [true, null]);
  },
);
