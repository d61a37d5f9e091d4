import {
  belongsTo,
  count,
  deleteFrom,
  entity,
  hasMany,
  InvalidValueError,
  inspect,
  integer,
  manyToMany,
  NotLoadedError,
  NotNullViolationError,
  RoutingError,
  select,
  selectinLoad,
  withLoaderCriteria,
} from 'shardwise';
import { everywhere, ids, onSqlite, refuses } from './support/clusters.js';
import { folders, keyed, openFolders, sharded } from './support/models.js';

const OWNING = { cascade: ['all', 'delete-orphan'] };
const idsOf = (entity) => select(entity.c.id).orderBy(entity.c.id);
const stateOf = (object) => inspect(object).state;

everywhere('save-update follows additions, through the inverse too unless that is off', async (t, open) => {
  for (const cascadeBackrefs of [true, false]) {
    const { session, Folder, File, Note } = await openFolders(open, { files: { cascadeBackrefs } });
    const folder = await session.get(Folder, 2);
    const [direct, inverse] = [new File({ id: 1, notes: [new Note({ id: 1 })] }), new File({ id: 2 })];
    folder.files.add(direct);
    inverse.folder = folder;
    t.deepEqual(
      [direct, direct.notes.at(0), inverse].map((object) => session.has(object)),
      [true, true, cascadeBackrefs],
    );
    await session.flush();
    t.is(stateOf(inverse), cascadeBackrefs ? 'persistent' : 'transient');
  }
});

everywhere('adding a detached parent brings along the child that was removed from it', async (t, open) => {
  const { cluster, Folder, File, read } = await openFolders(open);
  const folder = await cluster.transaction((session) =>
    session.one(select(Folder).where(Folder.c.id.eq(3)).options(selectinLoad(Folder.c.files))),
  );
  folder.files.remove(folder.files.at(0));
  await cluster.transaction((session) => session.add(folder));
  t.deepEqual(await read(idsOf(File).where(File.c.folderId.isNull())), [30]);
});

everywhere("without the delete cascade, children's foreign keys become NULL", async (t, open) => {
  const { session, Folder, File, read } = await openFolders(open);
  const file = await session.get(File, 20);
  session.delete(...(await session.all(select(Folder).where(Folder.c.id.lt(4)))));
  await session.commit();
  t.deepEqual([file.folder, file.folderId, inspect(file).identityToken], [null, null, 'b']);
  t.deepEqual(await read(idsOf(File).where(File.c.folderId.isNull())), [10, 11, 20, 21, 30, 31]);
  session.delete(file, await session.get(File, 40));
  await session.commit();
});

everywhere('a child that must have a parent stops the delete', async (t, open) => {
  const { session, Folder } = await openFolders(open, { required: true });
  session.delete(await session.get(Folder, 3));
  await refuses(t, NotNullViolationError, () => session.flush());
});

everywhere('the delete cascade goes to any depth, in batches, past any filter', async (t, open) => {
  const { session, Folder, File, Note, sent, read } = await openFolders(
    open,
    { files: { cascade: ['all'] }, notes: { cascade: ['all'] } },
    true,
  );
  const visible = withLoaderCriteria(File, File.c.hidden.eq(false));
  session.delete(
    ...(await session.all(select(Folder).where(Folder.c.id.ne(2)).options(visible, selectinLoad(Folder.c.files)))),
  );
  sent();
  await session.commit();
  t.deepEqual(
    sent().filter((statement) => statement[0] === 'a'),
    ['a delete', 'a delete', 'a delete', 'a select', 'a select'],
  );
  t.deepEqual([await read(idsOf(File)), await read(idsOf(Note))], [[20, 21], [200]]);
});

everywhere('the delete cascade works from the many side', async (t, open) => {
  const { session, Folder, File, read } = await openFolders(open, {
    files: { cascade: ['all'] },
    folder: { cascade: ['delete'] },
  });
  session.delete(await session.get(File, 30));
  await session.commit();
  t.deepEqual(
    [await read(idsOf(Folder)), await read(idsOf(File))],
    [
      [1, 2, 4],
      [10, 11, 20, 21, 40, 41],
    ],
  );
});

everywhere('delete-orphan deletes a child that loses its parent, but not one that moves', async (t, open) => {
  const { session, Folder, File, Note, read } = await openFolders(
    open,
    { files: OWNING, notes: OWNING, required: true },
    true,
  );
  const [second, third] = await session.all(
    select(Folder)
      .where(Folder.c.id.in([2, 3]))
      .orderBy(Folder.c.id)
      .options(selectinLoad(Folder.c.files)),
  );
  const [lost, moved] = second.files;
  second.files.remove(lost, moved);
  session.add(new Folder({ tenant: 2, id: 5, files: [moved] }));
  third.files.at(1).folder = null;
  (await session.get(File, 11)).folder = null;
  await session.commit();
  t.deepEqual(
    [await read(idsOf(File)), await read(idsOf(Note))],
    [
      [10, 21, 30, 40, 41],
      [100, 300, 400],
    ],
  );
});

everywhere(
  'a pending orphan leaves at once and returns if attached again; one that never had a parent is an error',
  async (t, open) => {
    const { session, Folder, File, read } = await openFolders(open, { files: OWNING });
    const folder = await session.get(Folder, 2);
    const [file, dropped] = [new File({ id: 1 }), new File({ id: 2 })];
    (await session.load(folder, 'files')).add(file, dropped);
    folder.files.remove(file, dropped);
    t.is(stateOf(file), 'transient');
    file.folder = folder;
    await session.commit();
    t.deepEqual(await read(idsOf(File).where(File.c.id.lt(10))), [1]);
    session.add(new File({ id: 3 }));
    await refuses(t, RoutingError, () => session.flush());
  },
);

for (const orphanWhen of ['any', 'all']) {
  everywhere(`a child of two owners is an orphan when ${orphanWhen} let go`, async (t, open) => {
    class Box extends entity('boxes', { ...keyed(), parts: () => hasMany(Part, OWNING) }, sharded) {}
    class Kit extends entity('kits', { ...keyed(), parts: () => hasMany(Part, OWNING) }, sharded) {}
    class Part extends entity(
      'parts',
      {
        ...keyed(),
        boxId: integer()
          .nullable()
          .references(() => Box.c.id),
        kitId: integer()
          .nullable()
          .references(() => Kit.c.id),
      },
      { ...sharded, orphanWhen },
    ) {}
    const { cluster, session, read } = await open([Box, Kit, Part]);
    const parts = [1, 2, 3, 4].map((id) => new Part({ id }));
    const [box, kit] = [new Box({ tenant: 3, id: 1, parts }), new Kit({ tenant: 3, id: 1, parts })];
    session.add(box, kit);
    box.parts.remove(parts[3]);
    t.is(session.has(parts[3]), orphanWhen === 'all');
    await session.flush();
    box.parts.remove(parts[0], parts[1]);
    kit.parts.remove(parts[1]);
    await session.commit();
    t.deepEqual(await read(idsOf(Part)), orphanWhen === 'all' ? [1, 3, 4] : [3]);
    await cluster.transaction(async (other) => (await other.load(await other.get(Kit, 1), 'parts')).set([]));
    t.deepEqual(await read(idsOf(Part)), orphanWhen === 'all' ? [3] : []);
  });
}

everywhere('with singleParent, delete-orphan works on a many-to-one and a many-to-many', async (t, open) => {
  const single = { ...OWNING, singleParent: true };
  class Photo extends entity('photos', keyed(), sharded) {}
  class Album extends entity(
    'albums',
    {
      ...keyed(),
      coverId: integer()
        .nullable()
        .references(() => Photo.c.id),
      cover: () => belongsTo(Photo, single),
      photos: () => manyToMany(Photo, { through: Slot, ...single }),
    },
    sharded,
  ) {}
  class Slot extends entity(
    'slots',
    {
      albumId: integer()
        .primaryKey()
        .references(() => Album.c.id),
      photoId: integer()
        .primaryKey()
        .references(() => Photo.c.id),
    },
    { shardWith: 'albumId' },
  ) {}
  const { session, save, read } = await open([Photo, Album, Slot]);
  await save(
    ...[1, 2, 3].map(
      (tenant) =>
        new Album({
          tenant,
          id: tenant,
          cover: new Photo({ tenant, id: tenant * 10 }),
          photos: [new Photo({ tenant, id: tenant * 10 + 1 })],
        }),
    ),
  );
  const [first, second, third] = await session.all(select(Album).orderBy(Album.c.id));
  first.cover = new Photo({ tenant: 1, id: 12 });
  t.throws(() => new Album({ cover: first.cover }), { instanceOf: InvalidValueError, message: /singleParent/ });
  const photos = await session.load(second, 'photos');
  t.throws(() => new Album({ photos }), { instanceOf: InvalidValueError });
  photos.set([]);
  session.delete(third);
  await session.commit();
  t.deepEqual(await read(idsOf(Photo)), [11, 12, 20]);
});

everywhere('passive deletes load nothing, and handle the children that are loaded', async (t, open) => {
  const { session, Folder, File, sent, read } = await openFolders(open, {
    files: { cascade: ['all'], passiveDeletes: true },
    notes: { passiveDeletes: 'all' },
    onDelete: 'cascade',
  });
  const [second, third] = [await session.get(Folder, 2), await session.get(Folder, 3)];
  const [file] = await session.load(third, 'files');
  sent();
  session.delete(second, third);
  await session.flush();
  t.deepEqual([sent(), stateOf(file)], [['b delete', 'c delete', 'c delete'], 'deleted']);
  await session.commit();
  t.deepEqual(await read(idsOf(File)), [10, 11, 40, 41]);
});

everywhere("passiveDeletes: 'all' writes no child, and objects follow what the database did", async (t, open) => {
  const { session, Folder, sent } = await openFolders(open, { files: { passiveDeletes: 'all' }, onDelete: 'set null' });
  const folder = await session.get(Folder, 3);
  const [file] = await session.load(folder, 'files');
  sent();
  session.delete(folder);
  await session.flush();
  t.deepEqual([sent(), file.folderId, file.folder, inspect(file).changes], [['c delete'], null, null, {}]);
});

for (const how of ['a flush', 'auto', 'evaluate', 'fetch']) {
  everywhere(`objects that ON DELETE removed leave the session, after ${how}`, async (t, open) => {
    const { session, Folder, File, Note } = await openFolders(
      open,
      { files: { passiveDeletes: 'all' }, onDelete: 'cascade' },
      true,
    );
    const notes = await session.all(select(Note).orderBy(Note.c.id));
    const file = await session.get(File, 21);
    if (how === 'a flush') {
      session.delete(...(await session.all(select(Folder).where(Folder.c.id.lt(4)))));
      await session.flush();
    } else await session.execute(deleteFrom(Folder).where(Folder.c.id.lt(4)), { synchronize: how });
    t.deepEqual(
      [...notes, file].map((object) => session.has(object)),
      [false, false, false, true, false],
    );
    await session.rollback();
    t.true([...notes, file].every((object) => session.has(object)));
  });
}

onSqlite("'all' also cascades expire and expunge", async (t, open) => {
  const { session, Folder } = await openFolders(open, { files: { cascade: ['all'] } });
  const folder = await session.get(Folder, 2);
  const [file] = await session.load(folder, 'files');
  session.expire(folder);
  t.throws(() => file.hidden, { instanceOf: NotLoadedError });
  t.deepEqual(ids(await session.load(folder, 'files')), [20, 21]);
  session.expunge(folder);
  t.is(stateOf(file), 'detached');
});

everywhere('the statements of a large flush follow the batches, not the rows', async (t, open) => {
  const { Folder, File, entities } = folders({ files: { cascade: ['all'] } });
  const { session, sent, read } = await open(entities);
  const all = Array.from(
    { length: 10_000 },
    (_, id) =>
      new Folder({ tenant: (id % 3) + 1, id, files: [new File({ id: id * 2 }), new File({ id: id * 2 + 1 })] }),
  );
  session.add(...all);
  await session.commit();
  t.true(sent().length <= 63);
  for (const folder of all) folder.name = `folder ${folder.id}`;
  await session.commit();
  t.is(sent().length, 3);
  session.delete(...all.slice(1));
  await session.commit();
  t.true(sent().length <= 30);
  t.deepEqual(await read(select(count()).from(File)), [2]);
});
