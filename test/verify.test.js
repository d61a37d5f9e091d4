import * as api from 'shardwise';
import { Customer, ENTITIES, stock } from './moves/shop.js';
import { everywhere, SETUPS, testOn } from './support/clusters.js';
import { keyed, sharded } from './support/models.js';

const found = async (cluster) =>
  (await cluster.verify()).problems.map(({ kind, shard, table, rows }) =>
    [kind, shard, table, rows].filter(Boolean).join(' '),
  );

everywhere('verify finds misplaced rows, orphans and copies that differ', async (t, open) => {
  const { cluster, databases } = await open(ENTITIES);
  await stock(cluster, 4);
  t.deepEqual(await cluster.verify(), { ok: true, problems: [] });
  await databases.b.raw('update customers set tenant = 3');
  await databases.c.raw("update plans set name = 'Basic'");
  await databases.a.raw('update orders set customer_id = null where id = 101');
  t.deepEqual(await found(cluster), [
    'orphaned a orders 1',
    'misplaced b customers 1',
    'misplaced b orders 3',
    'copies c plans',
  ]);
  t.deepEqual((await cluster.verify()).problems[1].keys, [3]);
});

everywhere('verify finds drift, and leaves an index that was added by hand alone', async (t, open) => {
  const { cluster, databases } = await open(ENTITIES);
  await databases.a.raw('create index by_hand on orders (amount)');
  await databases.b.raw('alter table customers add extra integer');
  await databases.b.raw('alter table customers drop column name');
  await databases.c.raw('drop table orders');
  t.deepEqual(
    (await cluster.verify()).problems.map(({ shard, message }) => `${shard}: ${message}`),
    [
      'b: The column customers.name is missing.',
      'b: The column customers.extra is in no entity.',
      'c: The table orders is missing.',
    ],
  );
});

testOn(
  { mixed: SETUPS.mixed },
  'a column in another collation is found, unless it is declared native',
  async (t, open) => {
    const mapped = (options) => [
      api.entity('tags', { ...keyed(), word: api.text({ length: 20, ...options }) }, sharded),
    ];
    const { cluster, databases, reopen } = await open(mapped(), { create: false });
    const types = { a: 'text collate nocase', b: 'varchar(20)', c: 'varchar(20) collate utf8mb4_bin' };
    for (const [id, type] of Object.entries(types)) {
      await databases[id].raw(
        `create table tags (id integer primary key, tenant integer not null, word ${type} not null)`,
      );
      await databases[id].raw('create index by_tenant on tags (tenant, id)');
    }
    t.deepEqual(
      await found(cluster),
      ['a', 'b', 'c'].flatMap((id) => [`topology ${id}`, `schema ${id} tags`]),
    );
    await cluster.createSchema();
    t.deepEqual(
      (await cluster.verify()).problems.map(({ message }) => /collation (\S+),/.exec(message)[1]),
      ['NOCASE', 'en', 'utf8mb4_bin'],
    );
    t.deepEqual(await found(reopen({ entities: mapped({ collation: 'native' }) })), []);
    await cluster.migrate([{ name: 'binary', steps: (await cluster.generateMigration()).steps }]);
    t.deepEqual(await found(cluster), []);
  },
);

everywhere('status gives rows and the largest tenants of each shard', async (t, open) => {
  const { cluster, save } = await open(ENTITIES);
  await stock(cluster, 4);
  await save(new Customer({ tenant: 4 }));
  const { shards, move } = await cluster.status();
  const { shard, state, isHome, rows, largestTenants } = shards[0];
  t.deepEqual(
    [shard, state, isHome, rows, largestTenants, move],
    [
      'a',
      'member',
      true,
      { plans: 1, customers: 3, orders: 6 },
      [
        { key: 4, rows: 5 },
        { key: 1, rows: 4 },
      ],
      undefined,
    ],
  );
  t.deepEqual(shards[2].largestTenants, [{ key: 3, rows: 4 }]);
});

everywhere('verify finds rows of a home table on another shard', async (t, open) => {
  const { cluster, databases } = await open([api.entity('settings', { id: api.integer().primaryKey() })]);
  for (const id of ['b', 'c']) await databases[id].raw('create table settings (id integer primary key)');
  await databases.c.raw('insert into settings values (1), (2)');
  t.deepEqual(await found(cluster), ['misplaced c settings 2']);
});
