// A change that is taken back, or made to an object that the session no longer knows well, loses no data.
import {
  belongsTo,
  deleteFrom,
  entity,
  hasMany,
  inspect,
  integer,
  manyToMany,
  SessionStateError,
  select,
  update,
} from 'shardwise';
import { everywhere, ids, onSqlite, refuses } from './support/clusters.js';
import { folders, keyed, Person, people, sharded } from './support/models.js';

const owning = { cascade: ['all', 'delete-orphan'] };

everywhere('an orphan that an autoflush has deleted cannot be attached in silence', async (t, open) => {
  const { Folder, File, entities } = folders({ files: owning });
  const { session, save, read } = await open(entities);
  await save(new Folder({ tenant: 1, id: 1, files: [new File({ id: 1 })] }), new Folder({ tenant: 1, id: 2 }));
  const files = await session.load(await session.get(Folder, 1), 'files');
  const [file] = files;
  files.remove(file);
  const other = await session.one(select(Folder).where(Folder.c.id.eq(2)));
  await refuses(t, SessionStateError, () => other.files.add(file), /deleted/);
  session.add(file);
  other.files.add(file);
  await session.commit();
  t.deepEqual(await read(select(File.c.folderId)), [2]);
});

everywhere(
  'setting an expired foreign key to NULL makes an orphan only of a child that had a parent',
  async (t, open) => {
    const { Folder, File, entities } = folders({ files: owning });
    const { session, save, read, cluster } = await open(entities);
    await save(new Folder({ tenant: 1, id: 1, files: [new File({ id: 1 }), new File({ id: 2 })] }));
    await cluster.transaction((other) => other.execute(update(File).set({ folderId: null }).where(File.c.id.eq(1))));
    for (const file of await session.all(select(File))) {
      session.expire(file);
      file.folder = null;
    }
    await session.commit();
    t.deepEqual(await read(select(File.c.id)), [1]);
  },
);

class Photo extends entity('photos', keyed(), sharded) {}
class User extends entity(
  'users',
  {
    ...keyed(),
    photoId: integer()
      .nullable()
      .references(() => Photo.c.id),
    photo: () => belongsTo(Photo, { ...owning, singleParent: true }),
  },
  sharded,
) {}
const users = () => [
  new User({ tenant: 1, id: 1, photo: new Photo({ tenant: 1, id: 1 }) }),
  new User({ tenant: 1, id: 2 }),
];

for (const call of ['refresh', 'expire', 'expunge']) {
  onSqlite(`${call} takes back the making of an orphan`, async (t, open) => {
    const { session, save, read } = await open([Photo, User]);
    await save(...users());
    const user = await session.get(User, 1);
    await session.load(user, 'photo');
    user.photo = null;
    await session[call](user);
    await session.commit();
    t.deepEqual(await read(select(Photo.c.id)), [1]);
  });
}

everywhere('a target that moves to another owner by its key is no orphan', async (t, open) => {
  const { session, save, read } = await open([Photo, User]);
  await save(...users());
  const [first, second] = await session.all(select(User).orderBy(User.c.id));
  first.photoId = null;
  second.photoId = 1;
  await session.commit();
  t.deepEqual(await read(select(User.c.photoId).orderBy(User.c.id)), [null, 1]);
});

everywhere('assigning a stale object the value that it shows is written only if the row differs', async (t, open) => {
  const { session, save, read, cluster, sent } = await open([Person]);
  await save(...people());
  const [ann, bob] = await session.all(select(Person).where(Person.c.tenant.eq(1)).orderBy(Person.c.id));
  await session.commit();
  await cluster.transaction((other) => other.execute(update(Person).set({ age: 99 }).where(Person.c.name.eq('ann'))));
  sent();
  bob.age = 47;
  t.deepEqual(inspect(bob).changes, {});
  await session.flush();
  t.deepEqual(sent(), ['a select']);
  ann.age = 25;
  await session.commit();
  t.deepEqual(await read(select(Person.c.age).where(Person.c.name.eq('ann'))), [25]);
});

onSqlite('without autoflush, merge sees what is pending or marked', async (t, open) => {
  const { cluster, save, read } = await open([Person]);
  await save(new Person({ tenant: 1, id: 1, name: 'old' }));
  const session = cluster.session({ autoflush: false });
  session.delete(await session.get(Person, 1));
  await session.merge(new Person({ tenant: 1, id: 1, name: 'kept' }));
  const first = await session.merge(new Person({ tenant: 1, id: 2, name: 'first' }));
  t.is(await session.merge(new Person({ tenant: 1, id: 2, name: 'second' })), first);
  await session.commit();
  t.deepEqual(await read(select(Person.c.name).orderBy(Person.c.id)), ['kept', 'second']);
});

class Tag extends entity(
  'tags',
  { ...keyed(), posts: () => manyToMany(Post, { through: Tagging }), pinned: () => hasMany(Post) },
  sharded,
) {}
class Post extends entity(
  'posts',
  {
    ...keyed(),
    tagId: integer()
      .nullable()
      .references(() => Tag.c.id),
  },
  sharded,
) {}
const end = (target) =>
  integer()
    .primaryKey()
    .references(() => target().c.id);
class Tagging extends entity('taggings', { tagId: end(() => Tag), postId: end(() => Post) }, { shardWith: 'tagId' }) {}

onSqlite('a pending object that is deleted leaves the collections that held it', async (t, open) => {
  const { session } = await open([Tag, Post, Tagging]);
  const posts = [1, 2].map((id) => new Post({ tenant: 1, id }));
  const tag = new Tag({ tenant: 1, id: 1, posts, pinned: posts });
  session.add(tag);
  session.delete(posts[0]);
  await session.commit();
  t.deepEqual([ids(tag.posts), ids(tag.pinned), await session.all(select(Tagging.c.postId))], [[2], [2], [2]]);
});

onSqlite('adding a member that a stale collection shows puts back a row that has gone', async (t, open) => {
  const { session, cluster, read } = await open([Tag, Post, Tagging]);
  const posts = [1, 2, 3].map((id) => new Post({ tenant: 1, id }));
  const tag = new Tag({ tenant: 1, id: 1, posts });
  session.add(tag);
  await session.commit();
  await cluster.transaction((other) => other.execute(deleteFrom(Tagging).where(Tagging.c.postId.eq(1))));
  tag.posts.add(...posts);
  tag.posts.remove(posts[2]);
  await session.commit();
  t.deepEqual(await read(select(Tagging.c.postId).orderBy(Tagging.c.postId)), [1, 2]);
});

onSqlite('refreshing or expiring a parent takes back its removed children', async (t, open) => {
  const undos = [
    (session, folder) => session.refresh(folder),
    (session, folder) => session.expire(folder),
    (session, folder) => session.expire(folder, ['files']),
  ];
  for (const options of [{}, { files: owning }, { files: owning, required: true }]) {
    const { Folder, File, entities } = folders(options);
    const { cluster, save, read } = await open(entities);
    for (const [i, undo] of undos.entries()) {
      const [id, base] = [i + 1, 10 * i];
      const files = [1, 2].map((n) => new File({ id: base + n }));
      await save(new Folder({ tenant: 1, id, files }), new Folder({ tenant: 1, id: id + 100 }));
      await cluster.transaction(async (session) => {
        const [folder, other] = await Promise.all([id, id + 100].map((key) => session.get(Folder, key)));
        const [removed, moved] = await session.load(folder, 'files');
        folder.files.remove(removed);
        other.files.add(moved);
        await undo(session, folder);
        t.deepEqual(ids(await session.load(folder, 'files')), [base + 1]);
        t.is(removed.folder, folder);
      });
      t.deepEqual(await read(select(File.c.folderId).where(File.c.id.gt(base)).orderBy(File.c.id)), [id, id + 100]);
    }
  }
});

onSqlite('refreshing an object takes back the members removed from its many-to-many', async (t, open) => {
  class Tag extends entity('tags', keyed(), sharded) {}
  class Post extends entity('posts', { ...keyed(), tags: () => manyToMany(Tag, { through: Tagging }) }, sharded) {}
  const end = (target) => integer().primaryKey().references(target);
  class Tagging extends entity(
    'taggings',
    { postId: end(() => Post.c.id), tagId: end(() => Tag.c.id) },
    { shardWith: 'postId' },
  ) {}
  const { session, read } = await open([Tag, Post, Tagging]);
  const [kept, other] = [1, 2].map((id) => new Tag({ tenant: 1, id }));
  const post = new Post({ tenant: 1, id: 1, tags: [kept] });
  session.add(post, other);
  await session.flush();
  post.tags.set([other]);
  await session.refresh(post);
  t.deepEqual(ids(post.tags), [1, 2]);
  await session.commit();
  t.deepEqual(await read(select(Tagging.c.tagId).orderBy(Tagging.c.tagId)), [1, 2]);
});
