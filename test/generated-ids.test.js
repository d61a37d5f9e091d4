import { bigint, countDistinct, entity, hashChooser, insert, inspect, integer, min, select, uuid } from 'shardwise';
import { runScript, shardsSource } from './support/child.js';
import { everywhere, ids, onSqlite } from './support/clusters.js';
import { sharded } from './support/models.js';

class Ticket extends entity('tickets', { id: integer().primaryKey().generated(), tenant: integer() }, sharded) {}
class Shop extends entity('shops', { id: integer().primaryKey().generated() }, { shardKey: 'id' }) {}
const tickets = (size, tenant) => Array.from({ length: size }, (_, i) => new Ticket({ tenant: tenant ?? (i % 3) + 1 }));

everywhere('ids are unique across shards, without a round trip for each row', async (t, open) => {
  const { session, events } = await open([Ticket]);
  const all = tickets(6000);
  session.add(...all);
  await session.commit();
  t.is(new Set(ids(all)).size, 6000);
  t.true(events.length < 40);
});

everywhere('processes that insert at once never share an id', async (t, open) => {
  const { session, databases } = await open([Ticket], { chooser: hashChooser() });
  const source = `
    import { createCluster, entity, integer } from 'shardwise';
    class Ticket extends entity('tickets', { id: integer().primaryKey().generated(), tenant: integer() }, { shardKey: 'tenant' }) {}
    const cluster = createCluster({ shards: ${shardsSource(databases)}, entities: [Ticket] });
    for (let round = 0; round < 10; round++) {
      await cluster.transaction((session) => session.add(...Array.from({ length: 400 }, (_, tenant) => new Ticket({ tenant }))));
    }
    await cluster.close();`;
  await Promise.all([1, 2, 3].map(() => runScript(source)));
  t.is(await session.one(select(countDistinct(Ticket.c.id))), 12_000);
});

everywhere('ids from a transaction or savepoint that rolled back are not handed out twice', async (t, open) => {
  const { cluster, session, reopen } = await open([Ticket]);
  const [lost] = tickets(1, 1);
  session.add(lost);
  await session.flush();
  await session.rollback();
  t.is(lost.id, undefined);
  const abandon = async () => {
    session.add(...tickets(1, 1));
    await session.flush();
    throw new Error('undo');
  };
  await session.savepoint(abandon).catch(() => {});
  await session.commit();
  const all = [tickets(5, 1), tickets(5, 1), tickets(5, 1)];
  for (const [i, owner] of [reopen(), cluster, reopen()].entries())
    await owner.transaction((other) => other.add(...all[i]));
  t.is(new Set(ids(all.flat())).size, 15);
});

onSqlite("no insert waits for another shard's write lock", async (t, open) => {
  const { cluster, session } = await open([Ticket, Shop], {
    chooser: { shardForKey: (key) => (key === 1 ? 'a' : 'b') },
    engine: { lockTimeoutMs: 60_000 },
  });
  session.add(...tickets(1, 1));
  await session.flush();
  const added = [new Shop(), ...tickets(1, 2)];
  for (const object of added) await cluster.transaction((other) => other.add(object));
  t.deepEqual(
    added.map((object) => inspect(object).identityToken),
    ['b', 'b'],
  );
});

everywhere("UUIDs are version 7, bigints are bigints, and 'shard' is the engine's own counter", async (t, open) => {
  class Mixed extends entity(
    'mixed',
    {
      id: integer().primaryKey().generated('shard'),
      tenant: integer(),
      code: uuid().generated(),
      big: bigint().generated(),
    },
    sharded,
  ) {}
  const { session } = await open([Mixed]);
  const all = [1, 2, 3, 1, 2, 3].map((tenant) => new Mixed({ tenant }));
  session.add(...all);
  const returned = await session.all(
    insert(Mixed)
      .values([{ tenant: 3 }, { tenant: 2 }, { tenant: 1 }])
      .returning(Mixed.c.id),
  );
  t.deepEqual(
    [ids(all), returned],
    [
      [1, 1, 1, 2, 2, 2],
      [3, 3, 3],
    ],
  );
  t.true(all.every(({ code, big }) => /^[\da-f]{8}-[\da-f]{4}-7/.test(code) && typeof big === 'bigint'));
});

everywhere('ids start above those of a database that already holds rows', async (t, open) => {
  const { cluster, databases } = await open([Ticket], { create: false });
  await databases.b.raw('create table tickets (id bigint primary key, tenant bigint not null)');
  await databases.b.raw('insert into tickets values (5000000000, 2)');
  await cluster.createSchema();
  await cluster.transaction((session) => session.add(...tickets(3)));
  t.is(await cluster.session().one(select(min(Ticket.c.id))), 5_000_000_000);
});
