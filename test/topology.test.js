import {
  count,
  createCluster,
  entity,
  hashChooser,
  insert,
  integer,
  listChooser,
  select,
  TopologyError,
  text,
} from 'shardwise';
import { everywhere, onSqlite, refuses } from './support/clusters.js';
import { newDatabase } from './support/databases.js';
import { Person } from './support/models.js';

const total = select(count()).from(Person);
const many = Array.from({ length: 60 }, (_, tenant) => ({ tenant, id: tenant, name: 'x' }));

async function hashed(open, entities = [Person]) {
  const db = await open(entities, { chooser: hashChooser() });
  await db.cluster.transaction((session) => session.execute(insert(Person).values(many)));
  return db;
}

async function spare(t, kind) {
  const database = await newDatabase(kind);
  t.teardown(database.drop);
  return database;
}

/** Worked out with a separate implementation of the documented function. Stored rows depend on these. */
const BUCKETS = [
  [0, 3937],
  [7, 93],
  [-1, 2666],
  [9007199254740993n, 2960],
  ['', 3083],
  ['acme', 962],
  ['é😀', 3641],
  ['0190B2A4-7C3E-7000-8000-00000000000A', 2198],
  ['1.50', 381],
  [true, 1121],
  [new Date(0), 2329],
  [new Uint8Array([1, 255]), 1598],
  [7n, 93],
  ['7', 93],
];

onSqlite('each key falls into its pinned bucket', async (t, open) => {
  const { databases, reopen } = await open([Person], { chooser: hashChooser() });
  const [[stored]] = await databases.a.raw("select value from shardwise_meta where name = 'map'");
  const map = JSON.parse(stored);
  t.deepEqual([map.buckets.length, map.buckets.slice(0, 4)], [4096, [0, 1, 2, 0]]);
  for (const [key, bucket] of BUCKETS) {
    // Only this one bucket is b's.
    const buckets = map.buckets.map((_, i) => (i === bucket ? 1 : 0));
    await databases.a.raw(
      `update shardwise_meta set value = '${JSON.stringify({ ...map, buckets })}' where name = 'map'`,
    );
    t.is(await reopen().locate(key), 'b', String(key));
  }
});

onSqlite('consecutive keys spread evenly', async (t, open) => {
  const { cluster } = await open([Person], { chooser: hashChooser() });
  const owners = await Promise.all(Array.from({ length: 3000 }, (_, key) => cluster.locate(key)));
  for (const shard of ['a', 'b', 'c']) t.true(Math.abs(owners.filter((owner) => owner === shard).length - 1000) < 100);
});

everywhere('a swapped, missing, empty or foreign database is a TopologyError', async (t, open) => {
  const { shards, databases, reopen } = await hashed(open);
  const { a, b, c } = shards;
  const foreign = await hashed(open);
  const mistakes = [
    [{ shards: { a, b: c, c: b } }, /as shard '[bc]' is shard/],
    [{ shards: { a: b, b: a, c } }, /as shard 'a' is shard 'b'/],
    [{ shards: { a, b } }, /has a shard 'c'/],
    [{ shards: { a, b, c: (await spare(t, databases.c.kind)).engine() } }, /not part of the cluster/],
    [{ shards: { a, b: foreign.shards.b, c } }, /another cluster/],
    [{ home: 'b' }, /home/],
    [{ chooser: listChooser({ a: [1] }) }, /hash chooser/],
  ];
  for (const [changes, message] of mistakes) {
    await refuses(t, TopologyError, () => reopen(changes).session().one(total), message);
    await refuses(t, TopologyError, () => reopen(changes).createSchema(), message);
  }
  t.is(await reopen({ shards: { c, b, a } }).session().one(total), 60);
});

everywhere(
  'a shard that is added changes no routing, and gets the replicated tables when it joins',
  async (t, open) => {
    class Area extends entity(
      'areas',
      {
        id: integer().primaryKey(),
        name: text(),
        withinId: integer()
          .nullable()
          .references(() => Area.c.id),
      },
      { replicated: true },
    ) {}
    const { cluster, shards, databases, reopen, save } = await hashed(open, [Person, Area]);
    await save(new Area({ id: 1, name: 'town', withinId: 2 }), new Area({ id: 2, name: 'land' }));
    const owners = (of) => Promise.all(many.map(({ tenant }) => of.locate(tenant)));
    const grown = reopen({ shards: { d: (await spare(t, databases.c.kind)).engine(), ...shards } });
    t.deepEqual([await owners(grown), await grown.session().one(total)], [await owners(cluster), 60]);
    await grown.createSchema();
    t.deepEqual([await owners(grown), await grown.session().one(total)], [await owners(cluster), 60]);
    t.deepEqual(await grown.session().all(select(Area.c.withinId).orderBy(Area.c.id), { shard: 'd' }), [2, null]);
    const unaware = reopen();
    t.is(await unaware.session().one(total), 60);
    await refuses(
      t,
      TopologyError,
      () => unaware.transaction((session) => session.add(new Area({ id: 3, name: 'x' }))),
      /'d'/,
    );
  },
);

everywhere(
  'createSchema can run again and in several processes at once, and dropSchema leaves nothing',
  async (t, open) => {
    const { cluster, reopen, databases } = await open([Person], { chooser: hashChooser(), create: false });
    await refuses(t, TopologyError, () => cluster.session().one(total), /createSchema/);
    await Promise.all([cluster, reopen(), reopen()].map((each) => each.createSchema()));
    await cluster.transaction((session) => session.execute(insert(Person).values(many)));
    await cluster.createSchema();
    t.is(await reopen().session().one(total), 60);
    await cluster.dropSchema();
    for (const table of ['people', 'shardwise_meta', 'shardwise_id_blocks'])
      await t.throwsAsync(databases.b.raw(`select * from ${table}`), { any: true });
    await cluster.createSchema();
    t.is(await cluster.session().one(total), 0);
  },
);

onSqlite('a later format is refused', async (t, open) => {
  const { databases, shards } = await hashed(open);
  await databases.a.raw("update shardwise_meta set value = '3' where name = 'format'");
  const cluster = createCluster({ shards, entities: [Person] });
  t.teardown(() => cluster.close());
  await refuses(t, TopologyError, () => cluster.session().one(total), /Upgrade shardwise/);
});
