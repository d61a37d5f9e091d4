import {
  aliased,
  and,
  belongsTo,
  boolean,
  count,
  entity,
  hasMany,
  hasOne,
  InvalidValueError,
  inspect,
  integer,
  joinedLoad,
  manyToMany,
  max,
  NotLoadedError,
  RoutingError,
  SessionStateError,
  select,
  selectinLoad,
  text,
} from 'shardwise';
import { everywhere, ids, onSqlite, refuses, sorted } from './support/clusters.js';
import { folders, keyed, openFolders, sharded } from './support/models.js';

const tokenOf = (object) => inspect(object).identityToken;

onSqlite('both sides of an inverse stay in step in memory', (t) => {
  const { Folder, File } = folders();
  const [first, second, file] = [new Folder({ id: 1 }), new Folder({ id: 2 }), new File({ id: 1 })];
  first.files.add(file);
  t.deepEqual([file.folder === first, file.folderId, first.files.length], [true, 1, 1]);
  file.folder = second;
  t.deepEqual([first.files.has(file), second.files.at(0) === file, file.folderId], [false, true, 2]);
  second.files.set([]);
  t.deepEqual([file.folder, file.folderId], [null, null]);
  t.throws(() => first.files.add(second), { instanceOf: InvalidValueError, message: /Folder\.files takes a File/ });
});

everywhere('what is not loaded says how to load it, and add works without loading', async (t, open) => {
  const { session, Folder, File, sent } = await openFolders(open);
  const folder = await session.get(Folder, 2, { shard: 'b' });
  const file = await session.get(File, 30, { shard: 'c' });
  t.throws(() => folder.files.length, { instanceOf: NotLoadedError, message: /session\.load\(object, 'files'\)/ });
  t.throws(() => file.folder, { instanceOf: NotLoadedError });
  sent();
  const added = new File({ id: 22 });
  folder.files.add(added);
  await session.flush();
  t.deepEqual([sent(), tokenOf(added), added.folderId], [['b insert'], 'b', 2]);
  t.deepEqual(ids(await session.load(folder, 'files')), [20, 21, 22]);
});

everywhere('a foreign key that is set as a value moves the object between loaded collections', async (t, open) => {
  const { session, Folder, File, save } = await openFolders(open);
  await save(new Folder({ tenant: 2, id: 5 }));
  const [from, to] = await session.all(
    select(Folder).where(Folder.c.tenant.eq(2)).orderBy(Folder.c.id).options(selectinLoad(Folder.c.files)),
  );
  const file = from.files.at(0);
  file.folderId = 5;
  session.add(new File({ id: 29, folderId: 5 }));
  await session.flush();
  t.deepEqual([ids(from.files), ids(to.files), file.folder === to], [[21], [20, 29], true]);
});

everywhere("a child goes to its parent's shard, found in the session or by one lookup", async (t, open) => {
  const { cluster, session, Folder, File, Note, sent, save } = await openFolders(open);
  const files = [1, 2, 3, 4, 1, 2].map((folderId, i) => new File({ id: 90 + i, folderId }));
  const note = new Note({ id: 1, fileId: 92 });
  session.add(note, ...files);
  await session.commit();
  t.deepEqual([...files, note].map(tokenOf), ['a', 'b', 'c', 'a', 'a', 'b', 'c']);
  t.deepEqual(sent(), ['a insert', 'a select', 'b insert', 'b select', 'c insert', 'c insert', 'c select']);

  await save(new Folder({ tenant: 2, id: 1 }));
  for (const [init, message] of [
    [{}, /File\.folderId.*no value/],
    [{ folderId: 77 }, /on no shard/],
    [{ folderId: 1 }, /shards a and b/],
  ]) {
    await refuses(
      t,
      RoutingError,
      () => cluster.transaction((other) => other.add(new File({ id: 1, ...init }))),
      message,
    );
  }
});

everywhere('rows of two shard keys cannot be linked, even on one shard', async (t, open) => {
  const { cluster, Folder, File } = await openFolders(open);
  for (const target of [4, 2]) {
    await refuses(t, RoutingError, () =>
      cluster.transaction(async (session) =>
        Object.assign(await session.get(File, 10), { folder: await session.get(Folder, target) }),
      ),
    );
    await refuses(t, RoutingError, () =>
      cluster.transaction(async (session) => Object.assign(await session.get(File, 10), { folderId: target })),
    );
  }
});

everywhere('generated keys reach the children, and a shard key comes from the parent', async (t, open) => {
  class Shop extends entity(
    'shops',
    { id: integer().primaryKey().generated(), orders: () => hasMany(Order, { inverse: 'shop' }) },
    { shardKey: 'id' },
  ) {}
  class Order extends entity(
    'orders',
    {
      id: integer().primaryKey().generated('shard'),
      shopId: integer().references(() => Shop.c.id),
      shop: () => belongsTo(Shop),
      lines: () => hasMany(Line),
    },
    { shardKey: 'shopId' },
  ) {}
  class Line extends entity(
    'lines',
    { id: integer().primaryKey().generated(), shop: integer(), orderId: integer().references(() => Order.c.id) },
    { shardKey: 'shop' },
  ) {}
  const { cluster, session, read } = await open([Shop, Order, Line], { chooser: undefined });
  const shops = Array.from(
    { length: 12 },
    () => new Shop({ orders: [1, 2].map(() => new Order({ lines: [new Line()] })) }),
  );
  session.add(...shops);
  await session.commit();
  t.is(new Set(shops.map(tokenOf)).size, 3);
  for (const shop of shops) {
    for (const order of shop.orders)
      t.deepEqual(
        [order.shopId, order.lines.at(0).shop, order.lines.at(0).orderId, tokenOf(order)],
        [shop.id, shop.id, order.id, await cluster.locate(shop.id)],
      );
  }
  t.deepEqual(await read(select(count()).from(Order).join(Order.c.lines)), [24]);
});

everywhere('composite foreign keys', async (t, open) => {
  const key = () => ({ tenant: integer().primaryKey(), id: integer().primaryKey() });
  class Team extends entity('teams', { ...key(), players: () => hasMany(Player, { inverse: 'team' }) }, sharded) {}
  class Player extends entity(
    'players',
    { ...key(), teamId: integer().nullable(), team: () => belongsTo(Team) },
    {
      ...sharded,
      foreignKeys: [{ fields: ['tenant', 'teamId'], references: () => [Team.c.tenant, Team.c.id] }],
    },
  ) {}
  const { cluster, session, save, read } = await open([Team, Player]);
  await save(...[1, 2, 3, 4].map((tenant) => new Team({ tenant, id: 1, players: [new Player({ id: tenant })] })));
  const teams = await session.all(select(Team).orderBy(Team.c.tenant).options(selectinLoad(Team.c.players)));
  t.deepEqual(
    teams.map((team) => ids(team.players)),
    [[1], [2], [3], [4]],
  );
  session.delete(...teams.slice(1, 3));
  await session.commit();
  t.deepEqual(await read(select(Player.c.teamId).orderBy(Player.c.tenant)), [1, null, null, 1]);
  await refuses(t, RoutingError, () =>
    cluster.transaction(async (other) =>
      (await other.get(Team, { tenant: 1, id: 1 })).players.add(new Player({ tenant: 4, id: 9 })),
    ),
  );
});

everywhere('a one-to-one lets go of the object that it replaces, loaded or not', async (t, open) => {
  class User extends entity('users', { ...keyed(), desk: () => hasOne(Desk, { inverse: 'user' }) }, sharded) {}
  class Desk extends entity(
    'desks',
    {
      ...keyed(),
      userId: integer()
        .nullable()
        .unique('shard')
        .references(() => User.c.id),
      user: () => belongsTo(User),
    },
    sharded,
  ) {}
  const { session, save, read } = await open([User, Desk]);
  await save(...[1, 2, 3].map((n) => new User({ tenant: n, id: n, desk: new Desk({ id: n }) })));
  const [first, second, third] = await session.all(select(User).orderBy(User.c.id));
  const old = await session.load(first, 'desk');
  first.desk = new Desk({ id: 11 });
  second.desk = new Desk({ id: 12 });
  third.desk = null;
  t.is(old.user, null);
  await session.commit();
  t.deepEqual(await read(select(Desk.c.userId).orderBy(Desk.c.id)), [null, null, null, 1, 2]);
});

function tagging(postOptions = {}, onDelete = {}) {
  class Tag extends entity(
    'tags',
    { id: integer().primaryKey(), posts: () => manyToMany(Post, { through: PostTag, inverse: 'tags' }) },
    { replicated: true },
  ) {}
  class Post extends entity(
    'posts',
    {
      ...keyed(),
      tags: () => manyToMany(Tag, { through: PostTag, inverse: 'posts', orderBy: Tag.c.id, ...postOptions }),
    },
    sharded,
  ) {}
  class PostTag extends entity(
    'post_tags',
    {
      postId: integer()
        .primaryKey()
        .references(() => Post.c.id, onDelete),
      tagId: integer()
        .primaryKey()
        .references(() => Tag.c.id, onDelete),
    },
    { shardWith: 'postId' },
  ) {}
  const tags = [1, 2, 3].map((id) => new Tag({ id }));
  const pairs = select(PostTag.c.postId.times(10).plus(PostTag.c.tagId)).orderBy(PostTag.c.postId, PostTag.c.tagId);
  return {
    Tag,
    Post,
    PostTag,
    pairs,
    objects: [...tags, ...[1, 2, 3].map((n) => new Post({ tenant: n, id: n, tags: tags.slice(0, 2) }))],
  };
}

everywhere('association rows are written and removed on the right shard', async (t, open) => {
  const { Tag, Post, PostTag, pairs, objects } = tagging();
  const { session, save, read, sent } = await open([Tag, Post, PostTag]);
  await save(...objects);
  t.deepEqual(await read(pairs, { shard: 'b' }), [21, 22]);
  const [tag1, tag2, tag3] = await session.all(select(Tag).orderBy(Tag.c.id));
  const [post1, post2, post3] = await session.all(select(Post).orderBy(Post.c.id));
  t.deepEqual(sorted(ids(await session.load(tag1, 'posts'))), [1, 2, 3]);
  await session.load(post2, 'tags');
  sent();
  post2.tags.set([tag2, tag3]);
  t.false(tag1.posts.has(post2));
  await session.flush();
  t.deepEqual(sent(), ['b delete', 'b insert']);
  post3.tags.add(tag2, tag3);
  session.delete(post1);
  await session.commit();
  t.deepEqual([await read(pairs), ids(tag1.posts)], [[22, 23, 31, 32, 33], [3]]);
  session.delete(tag2);
  session.add(new PostTag({ postId: 2, tagId: 1 }));
  await session.commit();
  t.deepEqual(
    [await read(pairs), ids(post2.tags)],
    [
      [21, 23, 31, 33],
      [1, 3],
    ],
  );
});

everywhere('passive deletes leave association rows to the database', async (t, open) => {
  const { Tag, Post, PostTag, pairs, objects } = tagging({ passiveDeletes: true }, { onDelete: 'cascade' });
  const { session, save, read, sent } = await open([Tag, Post, PostTag]);
  await save(...objects);
  session.delete(await session.get(Post, 2));
  sent();
  await session.commit();
  t.deepEqual([sent(), await read(pairs)], [['b delete'], [11, 12, 31, 32]]);
});

everywhere('self-referential relationships, in any order of adding', async (t, open) => {
  class Node extends entity(
    'nodes',
    {
      ...keyed(),
      parentId: integer()
        .nullable()
        .references(() => Node.c.id),
      parent: () => belongsTo(Node, { inverse: 'children' }),
      children: () => hasMany(Node, { cascade: ['all'] }),
      follows: () => manyToMany(Node, { through: Edge, foreignKey: 'fromId', inverse: 'followers' }),
      followers: () => manyToMany(Node, { through: Edge, inverse: 'follows' }),
    },
    sharded,
  ) {}
  class Edge extends entity(
    'edges',
    {
      fromId: integer()
        .primaryKey()
        .references(() => Node.c.id),
      toId: integer()
        .primaryKey()
        .references(() => Node.c.id),
    },
    { shardWith: 'fromId' },
  ) {}
  const { cluster, session, sent, read } = await open([Node, Edge]);
  for (const tenant of [1, 2, 3]) {
    const chain = Array.from(
      { length: 30 },
      (_, i) => new Node({ tenant, id: tenant * 100 + i, parentId: i === 0 ? null : tenant * 100 + i - 1 }),
    );
    chain[1].follows.add(chain[2]);
    session.add(...chain.reverse());
  }
  await session.commit();
  t.is(sent().length, 6);
  await cluster.transaction(async (other) => {
    t.deepEqual(ids(await other.load(await other.get(Node, 202), 'followers')), [201]);
    other.delete(...(await other.all(select(Node).where(Node.c.id.in([102, 202, 302])))));
  });
  t.deepEqual([await read(select(count()).from(Node)), await read(select(count()).from(Edge))], [[6], [0]]);
});

everywhere('rows that refer to each other in a cycle are inserted and deleted', async (t, open) => {
  const id = () => integer().primaryKey().generated('shard');
  class Club extends entity(
    'clubs',
    {
      id: id(),
      tenant: integer(),
      captainId: integer()
        .nullable()
        .references(() => Member.c.id),
      captain: () => belongsTo(Member),
    },
    sharded,
  ) {}
  class Member extends entity(
    'members',
    {
      id: id(),
      clubId: integer().references(() => Club.c.id),
      buddyId: integer()
        .nullable()
        .references(() => Member.c.id),
      club: () => belongsTo(Club),
      buddy: () => belongsTo(Member),
    },
    { shardWith: 'clubId' },
  ) {}
  const { session, read } = await open([Club, Member]);
  const members = [1, 2, 3, 1].map((tenant) => {
    const member = new Member({ club: new Club({ tenant }) });
    member.club.captain = member;
    member.buddy = member;
    return member;
  });
  session.add(...members);
  await session.commit();
  t.true(members.every((member) => member.club.captainId === member.id && member.buddyId === member.id));
  t.deepEqual(
    await read(
      select(count())
        .from(Club)
        .join(Club.c.captain)
        .where(Member.c.clubId.eq(Club.c.id), Member.c.buddyId.eq(Member.c.id)),
    ),
    [4],
  );
  session.delete(...members, ...members.map(({ club }) => club));
  await session.commit();
  t.deepEqual(await read(select(count()).from(Club)), [0]);
});

everywhere('a crossShard link loads from wherever its row is', async (t, open) => {
  class Author extends entity(
    'authors',
    { ...keyed(), reviews: () => hasMany(Review, { inverse: 'author', orderBy: Review.c.id }) },
    sharded,
  ) {}
  class Review extends entity(
    'reviews',
    {
      ...keyed(),
      authorId: integer().references(() => Author.c.id, { crossShard: true }),
      author: () => belongsTo(Author),
    },
    sharded,
  ) {}
  const { cluster, save } = await open([Author, Review]);
  await save(new Author({ tenant: 1, id: 1, reviews: [2, 3].map((n) => new Review({ tenant: n, id: n })) }));
  for (const load of [selectinLoad, joinedLoad]) {
    t.deepEqual(ids((await cluster.session().one(select(Author).options(load(Author.c.reviews)))).reviews), [2, 3]);
    t.deepEqual(
      (await cluster.session().all(select(Review).options(load(Review.c.author)))).map(({ author }) => tokenOf(author)),
      ['a', 'a'],
    );
  }
});

everywhere('custom joins and view-only relationships work in joins, joined loads and later loads', async (t, open) => {
  class Shelf extends entity(
    'shelves',
    {
      ...keyed(),
      books: () => hasMany(Book),
      lent: () => hasMany(Book, { primaryJoin: and(Book.c.shelfId.eq(Shelf.c.id), Book.c.lent), orderBy: Book.c.id }),
      later: () =>
        hasMany(Shelf, {
          viewOnly: true,
          primaryJoin: (shelf, other) => other.c.id.gt(shelf.c.id),
          orderBy: (other) => other.c.id,
        }),
      topics: () =>
        manyToMany(Topic, {
          viewOnly: true,
          through: shelved,
          primaryJoin: shelved.c.shelfId.eq(Shelf.c.id),
          secondaryJoin: shelved.c.topicId.eq(Topic.c.id),
          orderBy: Topic.c.id,
        }),
      newest: () => hasOne(Newest, { viewOnly: true, primaryJoin: Newest.c.shelfId.eq(Shelf.c.id) }),
      named: () =>
        manyToMany(Topic, {
          through: Book,
          secondaryJoin: and(Book.c.topicId.eq(Topic.c.id), Topic.c.name.ne('')),
          viewOnly: true,
        }),
    },
    sharded,
  ) {}
  class Topic extends entity('topics', { id: integer().primaryKey(), name: text() }, { replicated: true }) {}
  class Book extends entity(
    'books',
    {
      id: integer().primaryKey(),
      lent: boolean(),
      shelfId: integer().references(() => Shelf.c.id),
      topicId: integer().references(() => Topic.c.id),
    },
    { shardWith: 'shelfId' },
  ) {}
  const shelved = select({ shelfId: Book.c.shelfId, topicId: Topic.c.id }).from(Book).join(Topic).distinct().subquery();
  const last = select({ id: max(Book.c.id) })
    .groupBy(Book.c.shelfId)
    .subquery();
  const Newest = aliased(Book, select(Book).join(last, last.c.id.eq(Book.c.id)).subquery());

  const { cluster, save } = await open([Shelf, Topic, Book]);
  const book = (id, lent, topicId) => new Book({ id, lent, topicId });
  await save(
    new Topic({ id: 1, name: '' }),
    new Topic({ id: 2, name: 'x' }),
    ...[1, 2, 3].map(
      (n) => new Shelf({ tenant: n, id: n, books: [book(n * 10, true, 1), book(n * 10 + 1, false, 2)] }),
    ),
  );
  const expected = {
    lent: [[10], [20], [30]],
    later: [[2, 3], [3], []],
    topics: Array(3).fill([1, 2]),
    newest: [[11], [21], [31]],
    named: Array(3).fill([2]),
  };
  const shelves = select(Shelf).orderBy(Shelf.c.id);
  for (const [name, members] of Object.entries(expected)) {
    const idsOf = (value) => (name === 'newest' ? [value.id] : ids(value));
    const session = cluster.session();
    t.deepEqual((await session.load(await session.all(shelves), name)).map(idsOf), members, name);
    for (const load of [joinedLoad, selectinLoad])
      t.deepEqual(
        (await cluster.session().all(shelves.options(load(Shelf.c[name])))).map((shelf) => idsOf(shelf[name])),
        members,
        name,
      );
    const path = name === 'later' ? Shelf.c.later.ofType(aliased(Shelf)) : Shelf.c[name];
    t.is(await session.one(select(count()).from(Shelf).join(path)), members.flat().length, name);
  }
  await refuses(t, InvalidValueError, () => new Shelf({ topics: [] }), /view-only/);
});

onSqlite('a parent outside the session is reported, not skipped', async (t, open) => {
  const { session, Folder, File } = await openFolders(open, { folder: { cascade: [] } });
  session.add(new File({ id: 1, folder: new Folder({ tenant: 1, id: 9 }) }));
  await refuses(t, SessionStateError, () => session.flush(), /not in the session/);
});
