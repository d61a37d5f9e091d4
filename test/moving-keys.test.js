import * as api from 'shardwise';
import { pauseMove } from './moves/pausing.js';
import { Customer, ENTITIES, Order, Plan, range, stock } from './moves/shop.js';
import { everywhere, onSqlite, refuses, SETUPS, testOn } from './support/clusters.js';
import { newDatabase } from './support/databases.js';
import { keyed, Person, people, sharded } from './support/models.js';

const { select, insert, update, count, entity, integer, text, hashChooser, directoryChooser } = api;
const CHOOSERS = { hash: hashChooser, directory: directoryChooser };
const mixed = { mixed: SETUPS.mixed };
const tenantsOn = async (database) =>
  (await database.raw('select tenant from customers order by 1')).map(([tenant]) => Number(tenant));
const total = (cluster, type) => cluster.session().one(select(count()).from(type));
const owners = (cluster, tenants) => Promise.all(range(tenants).map((key) => cluster.locate(key)));

async function openShop(open, chooser = hashChooser(), tenants = 12) {
  const db = await open(ENTITIES, { chooser, leaseMs: 30 });
  await stock(db.cluster, tenants);
  return db;
}

async function withSpare(t, { shards, reopen }, kind = 'sqlite') {
  const d = await newDatabase(kind);
  t.teardown(d.drop);
  return { d, grown: reopen({ shards: { ...shards, d: d.engine() } }) };
}

for (const [name, chooser] of Object.entries(CHOOSERS)) {
  everywhere(`a key visits every shard, and no other key moves (${name})`, async (t, open) => {
    const { cluster, databases, reopen } = await openShop(open, chooser());
    const before = await owners(cluster, 12);
    t.deepEqual((await cluster.moveKey(7, before[6])).moves, []);
    let from = before[6];
    for (const to of [...['a', 'b', 'c'].filter((id) => id !== from), from]) {
      t.deepEqual((await cluster.moveKey(7, to)).moves, [{ from, to, keys: 1, buckets: 0, rows: 4 }]);
      t.deepEqual(await owners(reopen(), 12), before.with(6, to));
      for (const [id, database] of Object.entries(databases)) t.is((await tenantsOn(database)).includes(7), id === to);
      t.deepEqual(await cluster.session({ tenant: 7 }).all(select(Order.c.id).orderBy(Order.c.id)), [701, 702, 703]);
      from = to;
    }
    t.deepEqual([await total(cluster, Order), (await cluster.verify()).problems], [36, []]);
  });

  testOn(mixed, `rebalance gives a new shard about its share, and drain takes it back (${name})`, async (t, open) => {
    const db = await openShop(open, chooser(), 200);
    const before = await owners(db.cluster, 200);
    const { d, grown } = await withSpare(t, db, 'postgres');
    const plan = await grown.rebalance({ dryRun: true });
    await t.throwsAsync(d.raw('select 1 from customers'));
    t.deepEqual((await grown.rebalance()).moves, plan.moves);
    const after = await owners(grown, 200);
    const moved = range(200).filter((key) => after[key - 1] !== before[key - 1]);
    t.true(moved.length > 30 && moved.length < 70, String(moved.length));
    t.deepEqual([await tenantsOn(d), await total(grown, Order), (await grown.rebalance()).moves], [moved, 600, []]);

    // A process that does not know the shard goes on with all that does not need it.
    const stayed = after.indexOf('b') + 1;
    for (const unaware of [db.cluster, db.reopen()]) {
      await unaware.transaction((session) => session.execute(update(Order).set({ amount: 2 })), { tenant: stayed });
      await refuses(t, api.TopologyError, () => total(unaware, Order), /'d'/);
      await refuses(t, api.TopologyError, () => unaware.session({ tenant: moved[0] }).all(select(Order)), /'d'/);
      await refuses(
        t,
        api.TopologyError,
        () => unaware.transaction((session) => session.add(new Plan({ id: 2, name: 'x' }))),
        /'d'/,
      );
    }

    t.deepEqual((await grown.drain('d')).leftBehind, []);
    for (const [id, without] of [db.cluster, db.reopen()].entries()) {
      await without.transaction((session) => session.add(new Plan({ id: 2 + id, name: 'x' })));
      t.is(await total(without, Order), 600);
    }
    t.deepEqual([await tenantsOn(d), (await grown.rebalance()).moves.filter(({ to }) => to === 'd')], [[], []]);
    t.is((await grown.session().all(select(Plan), { shard: 'd' })).length, 3);
    await grown.moveKey(1, 'd');
    t.deepEqual(
      [await tenantsOn(d), (await d.raw('select id from plans')).length, (await grown.verify()).problems],
      [[1], 3, []],
    );
  });

  onSqlite(`the home shard can be drained of its keys, pinned ones too (${name})`, async (t, open) => {
    const { cluster, databases, save } = await openShop(
      open,
      name === 'hash' ? chooser() : chooser({ assign: () => 'a' }),
    );
    await cluster.moveKey((await owners(cluster, 12)).indexOf(name === 'hash' ? 'b' : 'a') + 1, 'a');
    await cluster.moveKey(99, 'a');
    await cluster.drain('a');
    await save(...range(20).map((n) => new Customer({ tenant: 90 + n })), new Plan({ id: 2, name: 'x' }));
    t.deepEqual(
      [await tenantsOn(databases.a), await total(cluster, Customer), (await cluster.verify()).problems],
      [[], 32, []],
    );
    await cluster.drain('b');
    await refuses(t, api.TopologyError, () => cluster.drain('c'), /No other shard/);
  });

  onSqlite(`databases that hold rows are adopted where they are (${name})`, async (t, open) => {
    const { cluster, databases, reopen, save } = await open([Person]);
    await save(...people());
    await cluster.close();
    for (const { raw } of Object.values(databases)) await raw('drop table shardwise_meta');
    const adopted = reopen({ chooser: chooser() });
    await adopted.createSchema();
    t.deepEqual([await owners(adopted, 4), (await adopted.verify()).problems], [['a', 'b', 'c', 'a'], []]);
    t.deepEqual(await adopted.session({ tenant: 2 }).all(select(Person.c.name).orderBy(Person.c.id)), ['cy', 'di']);
  });

  everywhere(
    `a shard that is added with rows of its own cannot join until they are gone (${name})`,
    async (t, open) => {
      const { shards, reopen, save } = await open([Person], { chooser: chooser(), leaseMs: 100 });
      await save(new Person({ tenant: 1, id: 1, name: 'ann' }));
      const other = await open([Person]);
      await other.save(new Person({ tenant: 3, id: 9, name: 'zed' }));
      await other.cluster.close();
      await other.databases.c.raw('drop table shardwise_meta');
      const grown = reopen({ shards: { ...shards, d: other.databases.c.engine() } });
      for (const join of [() => grown.createSchema(), () => grown.rebalance()])
        await refuses(t, api.TopologyError, join, /new shard 'd' already has rows in people/);
      t.deepEqual(await other.databases.c.raw('select name from people'), [['zed']]);
      await other.databases.c.raw('delete from people');
      await grown.createSchema();
      t.deepEqual([await grown.session().all(select(Person.c.name)), (await grown.verify()).problems], [['ann'], []]);
    },
  );
}

everywhere('cycles, links within a table, subentities and counters survive a move', async (t, open) => {
  const link = (target, options) => integer().references(() => target().c.id, options);
  class Team extends entity('teams', { ...keyed(), leadId: link(() => Member).nullable() }, sharded) {}
  class Member extends entity(
    'members',
    {
      id: integer().primaryKey(),
      kind: text(),
      teamId: link(() => Team),
      mentorId: link(() => Member).nullable(),
      rootId: link(() => Member),
    },
    { shardWith: 'teamId', discriminator: 'kind', identity: 'member' },
  ) {}
  class Chief extends api.subentity(
    Member,
    { id: link(() => Member).primaryKey(), budget: integer() },
    { identity: 'chief', table: 'chiefs' },
  ) {}
  class Ticket extends entity(
    'tickets',
    { id: integer().primaryKey().generated('shard'), tenant: integer() },
    sharded,
  ) {}
  const { cluster, read } = await open([Member, Team, Chief, Ticket], {
    chooser: directoryChooser({ assign: () => 'a' }),
    leaseMs: 30,
  });
  await cluster.transaction(async (session) => {
    await session.execute(insert(Team).values({ id: 1, tenant: 1 }));
    await session.execute(insert(Chief).values({ id: 9, teamId: 1, rootId: 9, budget: 5 }));
    await session.execute(insert(Member).values([{ id: 2, teamId: 1, rootId: 9, mentorId: 9 }]));
    await session.execute(update(Member).set({ mentorId: 2 }).where(Member.c.id.eq(9)));
    await session.execute(update(Team).set({ leadId: 9 }));
  });
  const everything = async () =>
    JSON.stringify([await read(select(Team)), await read(select(Member).orderBy(Member.c.id))]);
  const before = await everything();
  for (const to of ['b', 'c', 'a']) {
    await cluster.transaction((session) => session.add(new Ticket({ tenant: 1 }), new Ticket({ tenant: 1 })));
    await cluster.moveKey(1, to);
    t.is(await everything(), before);
  }
  t.is(await total(cluster, Ticket), 6);
});

onSqlite('a text key takes all of its spellings along', async (t, open) => {
  class Tag extends entity('tags', { id: integer().primaryKey(), tenant: text() }, sharded) {}
  const { cluster, save, read } = await open([Tag], { chooser: hashChooser(), leaseMs: 30 });
  const spellings = ['7', '7.0', '7.00', '__proto__', "o'clock"];
  await save(...spellings.map((tenant, id) => new Tag({ id, tenant })));
  for (const key of ['7.0', '__proto__', "o'clock"])
    await cluster.moveKey(key, (await cluster.locate(key)) === 'a' ? 'b' : 'a');
  for (const [id, tenant] of spellings.entries())
    t.deepEqual(await read(select(Tag.c.id).where(Tag.c.tenant.eq(tenant))), [id]);
});

everywhere('ids that would collide stop a move before it changes anything', async (t, open) => {
  const { cluster, save, events } = await open([Person], {
    chooser: directoryChooser({ assign: (key) => 'abca'[key - 1] }),
    leaseMs: 30,
  });
  await save(...people());
  for (const dryRun of [true, false])
    await refuses(t, api.UniqueViolationError, () => cluster.moveKey(2, 'c', { dryRun }), /Person\.id/);
  t.false(events.some(({ sql }) => /^(INSERT|DELETE).*people/.test(sql)));
  t.deepEqual([await cluster.locate(2), (await cluster.status()).move], ['b', undefined]);
  await cluster.moveKey(4, 'b');
});

onSqlite('keys from two shards must not collide where they meet', async (t, open) => {
  const db = await open([Person], { chooser: hashChooser(), leaseMs: 30 });
  const byShard = { a: 0, b: 0, c: 0 };
  const placed = await owners(db.cluster, 60);
  const { grown } = await withSpare(t, db);
  // Each shard numbers its own rows, from the keys that move first.
  await db.save(...range(60).map((tenant) => new Person({ tenant, id: ++byShard[placed[tenant - 1]], name: 'x' })));
  await refuses(t, api.UniqueViolationError, () => grown.rebalance());
  t.deepEqual(await owners(grown, 60), placed);
});

onSqlite('what a move would lose or change stops it, and the key stays writable', async (t, open) => {
  const { cluster, databases, save } = await openShop(open, directoryChooser({ assign: () => 'a' }), 2);
  const cases = [
    ['a', 'alter table orders add secret text', 'alter table orders drop secret', api.TopologyError, /orders\.secret/],
    ['a', 'create table notes (order_id references orders (id))', 'drop table notes', api.TopologyError, /table notes/],
    [
      'b',
      "insert into customers values (50, 1, '', 1)",
      'delete from customers',
      api.TopologyError,
      /already has rows/,
    ],
    [
      'b',
      'create trigger t after insert on orders begin update orders set amount = 9; end',
      'drop trigger t',
      api.DatabaseError,
      /differs/,
    ],
  ];
  for (const [shard, change, undo, type, message] of cases) {
    await databases[shard].raw(change);
    await refuses(t, type, () => cluster.moveKey(1, 'b'), message);
    await databases[shard].raw(undo);
    await save(new Order({ customerId: 1 }));
    t.deepEqual([await cluster.locate(1), await tenantsOn(databases.b)], ['a', []]);
  }
});

testOn(mixed, 'a signal undoes a copy, and finishes a move that has switched', async (t, open) => {
  const { cluster, databases } = await openShop(open, directoryChooser({ assign: () => 'b' }), 1);
  for (const [at, owner] of [
    ['waiting', 'b'],
    ['comparing', 'b'],
    ['switched', 'c'],
  ]) {
    const controller = new AbortController();
    const options = { signal: controller.signal, onProgress: ({ phase }) => phase === at && controller.abort() };
    await refuses(t, api.TimeoutError, () => cluster.moveKey(1, 'c', options));
    t.deepEqual(
      [
        await cluster.locate(1),
        await tenantsOn(databases[owner]),
        await tenantsOn(databases[owner === 'b' ? 'c' : 'b']),
      ],
      [owner, [1], []],
    );
  }
});

onSqlite('drain reports rows that have lost their parent, and they are still read', async (t, open) => {
  const { cluster, reopen, shards } = await openShop(open, directoryChooser({ assign: () => 'c' }), 2);
  await cluster.transaction((session) =>
    session.execute(update(Order).set({ customerId: null }).where(Order.c.id.eq(101))),
  );
  t.deepEqual((await cluster.drain('c')).leftBehind, [{ shard: 'c', table: 'orders', rows: 1 }]);
  t.is(await total(cluster, Order), 6);
  const without = () => total(reopen({ shards: { a: shards.a, b: shards.b } }), Order);
  await refuses(t, api.TopologyError, without);
  await cluster.transaction((session) => session.execute(api.deleteFrom(Order).where(Order.c.customerId.isNull())));
  t.deepEqual([(await cluster.drain('c')).leftBehind, await without()], [[], 5]);
});

onSqlite('moves take turns, also across processes', async (t, open) => {
  const { cluster, reopen } = await openShop(open, directoryChooser({ assign: () => 'a' }), 3);
  const first = await pauseMove((options) => cluster.moveKey(1, 'b', options), 'comparing');
  const others = Promise.all([reopen().moveKey(2, 'c'), cluster.moveKey(3, 'b')]);
  await refuses(t, api.TimeoutError, () => reopen().moveKey(2, 'b', { signal: AbortSignal.timeout(2500) }));
  await Promise.all([first.finish(), others]);
  t.deepEqual(await owners(cluster, 3), ['b', 'c', 'b']);
});

onSqlite('bad arguments and choosers that cannot move are refused', async (t, open) => {
  const { cluster } = await openShop(open);
  await refuses(t, api.RoutingError, () => cluster.moveKey(1, 'z'), /'z'/);
  await refuses(t, api.RoutingError, () => cluster.drain());
  for (const [key, options] of [[undefined], ['seven'], [1, { dryrun: true }], [1, { dryRun: 1 }]])
    await refuses(t, api.InvalidValueError, () => cluster.moveKey(key, 'a', options));
  const { cluster: fixed } = await open([Person]);
  t.deepEqual((await fixed.moveKey(1, 'a')).moves, []);
  for (const work of [() => fixed.moveKey(1, 'b'), () => fixed.rebalance(), () => fixed.drain('b')])
    await refuses(t, api.TopologyError, work, /hashChooser/);
});

onSqlite('keys do not move between shards that are at different steps of a migration', async (t, open) => {
  const { cluster, reopen, shards } = await openShop(open, directoryChooser({ assign: () => 'a' }), 1);
  const migrations = [{ name: 'cents', steps: [{ op: 'sql', sql: 'update orders set amount = amount * 100' }] }];
  await cluster.drain('c');
  const without = reopen({ shards: { a: shards.a, b: shards.b } });
  const stop = new AbortController();
  const onProgress = ({ shard }) => shard === 'b' && stop.abort();
  await refuses(t, api.TimeoutError, () => without.migrate(migrations, { signal: stop.signal, onProgress }));
  await refuses(t, api.TopologyError, () => cluster.moveKey(1, 'b'), /'b' has not come as far .* 'cents'/);
  await without.migrate(migrations);
  await cluster.moveKey(1, 'b');
  await refuses(t, api.TopologyError, () => cluster.moveKey(1, 'c'), /'c' has not come as far/);
  await cluster.migrate(migrations);
  await cluster.moveKey(1, 'c');
  t.deepEqual(await cluster.session().all(select(Order.c.amount)), [100, 100, 100]);
});

/** Three shards whose first has tables and rows that were made by hand. */
async function adopt(open, entities, ...statements) {
  const db = await open(entities, { chooser: directoryChooser({ assign: () => 'a' }), leaseMs: 30, create: false });
  for (const statement of statements) await db.databases.a.raw(statement);
  await db.cluster.createSchema();
  return db;
}

everywhere('a foreign key that only the database has stops a move, which would cascade along it', async (t, open) => {
  const User = entity('users', keyed(), sharded);
  const userId = integer().references(() => User.c.id, { crossShard: true });
  const Audit = entity('audits', { id: integer().primaryKey(), userId });
  const { cluster } = await adopt(
    open,
    [User, Audit],
    'create table users (id bigint primary key, tenant bigint not null)',
    'create table audits (id bigint primary key, user_id bigint, foreign key (user_id) references users (id) on delete cascade)',
    'insert into users values (1, 1)',
    'insert into audits values (1, 1)',
  );
  await refuses(t, api.TopologyError, () => cluster.moveKey(1, 'b'), /foreign key from audits \(user_id\)/);
  t.is(await total(cluster, Audit), 1);
});

everywhere('a collation stops a move only where it takes two keys for one', async (t, open, setup) => {
  const Tag = entity('tags', { id: integer().primaryKey(), tenant: text() }, sharded);
  const collation = { postgres: '', mariadb: 'collate utf8mb4_general_ci', mssql: '' }[setup] ?? 'collate nocase';
  const { cluster, save, read } = await adopt(
    open,
    [Tag],
    `create table tags (id bigint primary key, tenant varchar(255) ${collation} not null)`,
    "insert into tags values (1, 'acme'), (2, 'other')",
  );
  const moveOrRefuse = (key) =>
    setup === 'postgres'
      ? cluster.moveKey(key, 'c')
      : refuses(t, api.TopologyError, () => cluster.moveKey(key, 'c'), /two different keys/);
  await cluster.moveKey('other', 'b');
  await cluster.locate('Acme');
  await moveOrRefuse('Acme');
  await save(new Tag({ id: 3, tenant: 'ACME' }));
  await moveOrRefuse('acme');
  t.true((await read(select(Tag.c.id).where(Tag.c.tenant.eq('ACME')))).includes(3));
});

testOn(
  { postgres: SETUPS.postgres, mariadb: SETUPS.mariadb },
  'a column that holds more than its field stops a move',
  async (t, open) => {
    const sale = (fields) => [
      entity('sales', { ...keyed(), price: api.decimal(10, 2), at: api.timestamp(), ...fields }, sharded),
    ];
    const { cluster, reopen } = await adopt(
      open,
      sale(),
      'create table sales (id bigint primary key, tenant bigint not null, price decimal(12, 4) not null, at timestamp not null)',
      "insert into sales values (1, 1, 1.2301, '2020-01-02 03:04:05'), (2, 2, 1.23, '2020-01-02 03:04:05')",
    );
    await refuses(t, api.TopologyError, () => cluster.moveKey(1, 'b'), /sales\.price as/);
    await refuses(
      t,
      api.TopologyError,
      () => reopen({ entities: sale({ price: api.real() }) }).moveKey(2, 'b'),
      /sales\.price as/,
    );
    await refuses(
      t,
      api.TopologyError,
      () => reopen({ entities: sale({ at: api.date() }) }).moveKey(2, 'b'),
      /sales\.at as/,
    );
    await cluster.moveKey(2, 'b');
  },
);
