// What sessions of other processes see while a key moves, and after it has.

import { setTimeout as sleep } from 'node:timers/promises';
import * as api from 'shardwise';
import { pauseMove } from './moves/pausing.js';
import { Customer, ENTITIES, Order, Plan, stock } from './moves/shop.js';
import { everywhere, ids, onSqlite, refuses, SETUPS, testOn } from './support/clusters.js';
import { newDatabase } from './support/databases.js';
import { folders } from './support/models.js';
import { startProxy } from './support/proxy.js';

const { select, update, count, sum, sql, StaleDataError, TimeoutError } = api;
const servers = { postgres: SETUPS.postgres, mariadb: SETUPS.mariadb };
const amounts = select({ orders: count(), amount: sum(Order.c.amount) }).from(Order);
const bump = (id) =>
  update(Order)
    .set({ amount: Order.c.amount.plus(1) })
    .where(Order.c.id.eq(id));
const briefly = { timeoutMs: 150 };

/** Tenants 1 and 2 are on b, and 3 on c. `app` is another process, which has read the map. */
async function openShop(open, chooser = api.directoryChooser()) {
  const db = await open(ENTITIES, { chooser, leaseMs: 30 });
  for (const [i, shard] of [...'bbc'].entries()) await db.cluster.moveKey(i + 1, shard);
  await stock(db.cluster, 3);
  const app = db.reopen({ leaseMs: 60_000 });
  for (const tenant of [1, 2, 3]) await app.session({ tenant }).all(select(Order));
  const move = (options) => db.cluster.moveKey(1, 'c', options);
  return { ...db, app, move };
}

for (const chooser of [api.hashChooser, api.directoryChooser]) {
  everywhere(`reads see each row once at every step (${chooser.name})`, async (t, open) => {
    const { app, move, reopen } = await openShop(open, chooser());
    const phases = new Set();
    await move({
      async onProgress({ phase }) {
        phases.add(phase);
        for (const cluster of [app, reopen()]) {
          const streamed = [];
          for await (const id of cluster.session().stream(select(Order.c.id).orderBy(Order.c.id))) streamed.push(id);
          t.deepEqual(streamed, [101, 102, 103, 201, 202, 203, 301, 302, 303], phase);
          t.deepEqual(await cluster.session().one(amounts), { orders: 9, amount: 9 }, phase);
          t.deepEqual(await cluster.session({ tenant: 1 }).one(amounts), { orders: 3, amount: 3 }, phase);
          if (cluster !== app) await cluster.close();
        }
      },
    });
    t.deepEqual([...phases], ['checking', 'waiting', 'copying', 'comparing', 'switched', 'deleting']);
  });

  everywhere(`a process that slept through a move uses only the new owner (${chooser.name})`, async (t, open) => {
    const { cluster, app, move, reopen, databases } = await openShop(open, chooser());
    const writer = reopen();
    await writer.session({ tenant: 1 }).all(select(Order));
    await move();
    await cluster.transaction((session) => session.execute(bump(101)));
    t.is(await app.session({ tenant: 1 }).one(select(sum(Order.c.amount))), 4);
    await writer.transaction((session) => session.add(new Customer({ tenant: 1 })), { retries: 0 });
    t.is((await databases.c.raw('select id from customers where tenant = 1')).length, 2);
  });
}

everywhere('writes wait only for the key that is moving', async (t, open) => {
  const { app, move } = await openShop(open);
  const paused = await pauseMove(move, 'comparing');
  const once = (work, options) => app.transaction(work, { retries: 0, ...options });
  for (const tenant of [2, 3]) {
    await once((session) => session.execute(update(Order).set({ amount: 2 })), { tenant });
    await once((session) => session.execute(bump(tenant * 100 + 1)));
    await once(async (session) => Object.assign(await session.get(Order, tenant * 100 + 2), { amount: 3 }));
  }
  for (const statement of [
    bump(101),
    update(Order).set({ note: 'x' }),
    select(Customer).where(Customer.c.tenant.eq(1)).forUpdate(),
  ])
    await refuses(t, TimeoutError, () => once((session) => session.execute(statement, briefly)));
  await refuses(t, TimeoutError, () =>
    once((session) => session.all(sql`select count(*) from orders`, { shard: 'c', ...briefly })),
  );

  let done = 0;
  const waiting = [
    (session) => session.add(new Order({ customerId: 1, amount: 10 })),
    async (session) => Object.assign(await session.get(Order, 102), { amount: 101 }),
    (session) => session.execute(bump(101)),
  ].map((work) => once(work).then(() => done++));
  await sleep(150);
  t.is(done, 0);
  await Promise.all([paused.finish(), ...waiting]);
  t.deepEqual(await app.session().one(amounts), { orders: 10, amount: 16 + 10 + 101 + 2 + 1 });
});

testOn(servers, 'a commit is fenced if its key has moved, and only then', async (t, open) => {
  const { app, move, databases, reopen } = await openShop(open);
  const [late, lateInSnapshot, other] = [
    reopen().session(),
    app.session({ tenant: 1, isolation: 'repeatable read' }),
    app.session(),
  ];
  for (const session of [late, lateInSnapshot]) session.add(new Customer({ tenant: 1 }));
  other.add(new Order({ customerId: 2 }));
  await Promise.all([late.flush(), lateInSnapshot.flush(), other.flush()]);
  await move();
  for (const session of [late, lateInSnapshot]) await refuses(t, StaleDataError, () => session.commit(), /map changed/);
  await other.commit();
  t.deepEqual(
    [(await databases.b.raw('select id from customers')).length, (await app.session().one(amounts)).orders],
    [1, 10],
  );
});

testOn(servers, 'transaction() runs again after a refused commit, and its write is there once', async (t, open) => {
  const { app, move } = await openShop(open);
  let [tries, paused] = [0];
  const work = async (session) => {
    await session.execute(bump(101));
    if (++tries === 1) paused = await pauseMove(move, 'comparing');
    setTimeout(paused.finish, 50);
  };
  await app.transaction(work, { tenant: 1, retries: 1 });
  await paused.finish();
  t.deepEqual([tries, await app.session({ tenant: 1 }).one(amounts)], [2, { orders: 3, amount: 4 }]);
});

onSqlite('a move waits for an open write on SQLite, and takes it along', async (t, open) => {
  const { app, move } = await openShop(open);
  const session = app.session({ tenant: 1 });
  await session.execute(bump(101));
  const moving = move();
  await sleep(200);
  await session.commit();
  await moving;
  t.deepEqual([await app.locate(1), await session.one(select(sum(Order.c.amount)))], ['c', 4]);
});

testOn(
  { mariadb: [['sqlite'], ['mysql'], ['mysql']] },
  'a move waits for a prepared commit, and takes it along',
  async (t, open) => {
    const { move, reopen, shards, databases, cluster } = await openShop(open);
    const proxy = await startProxy(databases.b.address);
    t.teardown(() => proxy.stop());
    const app = reopen({ shards: { ...shards, b: databases.b.engine({}, proxy.url) } });
    proxy.cutAt(/XA COMMIT/, 'request', { staysDown: true });
    await app.transaction((session) => session.add(new Customer({ tenant: 1 }), new Plan({ id: 2, name: 'x' })));
    const recovering = sleep(300).then(() => cluster.recover());
    await Promise.all([move(), recovering]);
    t.is((await databases.c.raw('select id from customers where tenant = 1')).length, 2);
  },
);

everywhere('loaded objects follow their rows', async (t, open) => {
  const { app, move, read } = await openShop(open);
  const uses = {
    load: [
      Customer,
      1,
      async (session, customer) => t.deepEqual(ids(await session.load(customer, 'orders')), [101, 102, 103]),
    ],
    parent: [Order, 101, async (session, order) => t.is((await session.load(order, 'customer')).id, 1)],
    refresh: [Order, 101, (session, order) => session.refresh(order)],
    query: [
      Order,
      101,
      async (session, order) => t.is(await session.one(select(Order).where(Order.c.id.eq(101))), order),
    ],
    bulk: [Order, 101, (session, order) => session.execute(bump(101)).then(() => t.is(order.amount, 2))],
    change: [Order, 102, (_, order) => Object.assign(order, { amount: 7 })],
    child: [Customer, 1, (session, customer) => session.add(new Order({ id: 104, customer }))],
    delete: [Order, 103, (session, order) => session.delete(order)],
  };
  const held = [];
  for (const [type, id, use] of Object.values(uses)) {
    const session = app.session();
    held.push([session, await session.get(type, id), use]);
  }
  const [attached, merged] = await app.transaction((session) =>
    Promise.all([session.get(Order, 101), session.get(Customer, 1)]),
  );
  await move();
  for (const [session, object, use] of held) {
    await use(session, object);
    await session.flush();
    t.is(api.inspect(object).identityToken, 'c');
    await session.commit();
  }
  await app.transaction(async (session) => {
    session.add(Object.assign(attached, { note: 'attached' }));
    await session.merge(Object.assign(merged, { name: 'merged' }));
  });
  const rows = await read(
    select({ id: Order.c.id, amount: Order.c.amount, note: Order.c.note, name: Customer.c.name })
      .from(Order)
      .join(Customer)
      .where(Customer.c.tenant.eq(1))
      .orderBy(Order.c.id),
  );
  t.deepEqual(
    rows.map((row) => Object.values(row).join()),
    ['101,2,attached,merged', '102,7,,merged', '104,1,,merged'],
  );
});

onSqlite('an object whose id does not say which row it is cannot follow, and says so', async (t, open) => {
  const { File, entities, trees } = folders();
  const { cluster, save, session } = await open(entities, {
    chooser: api.directoryChooser({ assign: () => 'a' }),
    leaseMs: 30,
  });
  await save(...trees(true));
  const file = await session.get(File, 10);
  await cluster.moveKey(1, 'b');
  await refuses(t, StaleDataError, () => session.load(file, 'notes'), /moved/);
  session.delete(file);
  await refuses(t, StaleDataError, () => session.flush(), /moved/);
});

everywhere(
  'a stream that has given rows throws when they move, and that of another tenant goes on',
  async (t, open) => {
    const { app, move } = await openShop(open);
    const streams = [app.session(), app.session({ tenant: 2 })].map((session) =>
      session.stream(select(Order.c.id).orderBy(Order.c.id.desc())),
    );
    await app.transaction((session) =>
      session.execute(api.insert(Order).values(Array.from({ length: 5000 }, (_, i) => ({ customerId: 1 + (i % 2) })))),
    );
    for (const stream of streams) await stream.next();
    await move();
    const rest = async (stream) => {
      let rows = 1;
      for await (const _ of stream) rows++;
      return rows;
    };
    await refuses(t, StaleDataError, () => rest(streams[0]));
    t.is(await rest(streams[1]), 2503);
  },
);

testOn(servers, 'a snapshot from before a move is not read under the new map', async (t, open) => {
  const { app, move } = await openShop(open);
  const [all, other] = [{}, { tenant: 3 }].map((options) => app.session({ isolation: 'repeatable read', ...options }));
  for (const session of [all, other]) await session.one(amounts);
  await move();
  await refuses(t, StaleDataError, () => all.one(amounts));
  t.is((await other.one(amounts)).orders, 3);
});

testOn(
  { mixed: [['postgres'], ['sqlite'], ['mysql']] },
  'routed work goes on past its lease while the home shard is down',
  async (t, open) => {
    const { reopen, shards, databases } = await openShop(open);
    const proxy = await startProxy(databases.a.address);
    t.teardown(() => proxy.stop());
    const app = reopen({ shards: { ...shards, a: databases.a.engine({}, proxy.url) } });
    for (const tenant of [1, 3]) await app.locate(tenant);
    proxy.goDown();
    await sleep(100);
    for (const tenant of [1, 3])
      await app.transaction((session) => session.execute(bump(tenant * 100 + 1)), { tenant });
    t.is((await app.session({ tenant: 3 }).one(amounts)).amount, 4);
  },
);

testOn(servers, 'a replicated write that began before a shard joined is not lost on it', async (t, open) => {
  const { cluster, shards, reopen } = await open(ENTITIES, { leaseMs: 30 });
  const d = await newDatabase('sqlite');
  t.teardown(d.drop);
  const [unaware, grown] = [cluster.session(), reopen({ shards: { ...shards, d: d.engine() } })];
  unaware.add(new Plan({ id: 1, name: 'x' }));
  await unaware.flush();
  await grown.createSchema();
  await refuses(t, StaleDataError, () => unaware.commit());
  await refuses(t, api.TopologyError, () => cluster.session().all(select(Customer)), /'d'/);
  t.deepEqual((await grown.verify()).problems, []);
});
