import test from 'ava';
import * as api from 'shardwise';
import { postgres } from 'shardwise/postgres';
import { Customer, ENTITIES, Order, stock } from './moves/shop.js';
import { refuses, SETUPS, testOn } from './support/clusters.js';
import { newDatabase, withDatabase } from './support/databases.js';
import { startProxy } from './support/proxy.js';

const { select, update, count } = api;
const servers = { postgres: SETUPS.postgres, mariadb: SETUPS.mariadb };
const replica = { replica: true };
const ofTwo = select(Customer).where(Customer.c.tenant.eq(2));

/** Shard b gets a second address, through a proxy, as its replica. */
async function openWithReplica(t, open) {
  const { cluster: direct, databases, shards, reopen } = await open(ENTITIES);
  await stock(direct, 3);
  const proxy = await startProxy(databases.b.address);
  t.teardown(() => proxy.stop());
  const cluster = reopen({ shards: { ...shards, b: databases.b.engine({ replicas: [proxy.url], returning: false }) } });
  const events = [];
  cluster.on('statement', (event) => event.kind === 'select' && events.push(event));
  const asked = () =>
    events
      .splice(0)
      .map((event) => (event.replica ? 'replica' : event.shard))
      .sort()
      .join();
  return { cluster, proxy, asked, databases, shards, reopen };
}

testOn(servers, 'a read goes to a replica only on request, and outside a transaction', async (t, open) => {
  const { cluster, asked, proxy } = await openWithReplica(t, open);
  const streamed = async (session) => {
    for await (const _ of session.stream(ofTwo, replica));
  };
  const cases = [
    ['b', (session) => session.all(ofTwo)],
    ['replica', (session) => session.all(ofTwo, replica)],
    ['a,c,replica', (session) => session.get(Customer, 2, replica)],
    ['replica,replica', (session) => session.all(ofTwo.options(api.selectinLoad(Customer.c.orders)), replica)],
    ['replica', (session) => session.page(ofTwo, { size: 2, ...replica })],
    ['replica', streamed],
    ['b', (session) => session.all(ofTwo.forUpdate(), replica)],
    ['b', (session) => session.all(ofTwo, replica), { isolation: 'read committed' }],
    [
      'b',
      (session) =>
        session.execute(update(Customer).set({ name: 'x' }).where(Customer.c.tenant.eq(2)), {
          synchronize: 'fetch',
          ...replica,
        }),
    ],
  ];
  for (const [expected, work, options] of cases) {
    await cluster.transaction(work, options);
    t.is(asked(), expected, String(work));
  }
  t.true(proxy.connections > 0);
  await refuses(t, api.InvalidValueError, () => cluster.session().all(ofTwo, { replica: 'yes' }));
});

testOn(servers, 'a session that has written reads from the primary, also after its commit', async (t, open) => {
  const { cluster, asked } = await openWithReplica(t, open);
  const session = cluster.session();
  session.add(new Customer({ tenant: 2 }));
  await session.all(ofTwo, replica);
  await session.commit();
  await session.all(ofTwo, replica);
  t.is(asked(), 'b,b');
});

testOn(servers, 'the primary stands in for a replica that is down, and a wrong one is refused', async (t, open) => {
  const { cluster, asked, proxy, databases, shards, reopen } = await openWithReplica(t, open);
  await cluster.session().all(ofTwo, replica);
  proxy.goDown();
  for (let i = 0; i < 2; i++) t.is((await cluster.session().all(ofTwo, replica)).length, 1);
  t.is(asked(), 'b,b,replica,replica');
  const {
    ok,
    shards: [, b],
  } = await cluster.health();
  t.deepEqual([ok, b.replicas[0].reachable], [true, false]);
  if (databases.b.schema) return;
  const swapped = reopen({ shards: { ...shards, b: databases.b.engine({ replicas: [databases.c.address] }) } });
  await refuses(
    t,
    api.TopologyError,
    () => swapped.session().all(ofTwo, replica),
    /A replica of shard 'b' is shard 'c'/,
  );
});

test.serial('a replica that lags is read as it is, but not once it has missed a move', async (t) => {
  const [a, admin] = [await newDatabase('sqlite'), await newDatabase('postgres')];
  const [primary, copy] = ['primary', 'copy'].map((role) => `${admin.schema}_${role}`);
  const url = (name) => withDatabase(process.env.POSTGRES_URL, name);
  const open = (options) =>
    api.createCluster({
      shards: { a: a.engine(), b: postgres(url(primary), options) },
      entities: ENTITIES,
      chooser: api.directoryChooser({ assign: (key) => 'ab'[key - 1] }),
      leaseMs: 30,
    });
  await admin.alone(`create database ${primary}`);
  const first = open();
  await first.createSchema();
  await stock(first, 2);
  await first.close();
  await admin.alone(`create database ${copy} template ${primary}`);
  const cluster = open({ replicas: [url(copy)] });
  t.teardown(async () => {
    await cluster.close();
    await a.drop();
    for (const name of [primary, copy]) await admin.alone(`drop database ${name} with (force)`);
  });
  const orders = () => cluster.session().one(select(count()).from(Order), replica);
  await cluster.transaction((session) => session.add(new Order({ customerId: 2 })));
  t.is(await orders(), 6);
  await cluster.moveKey(2, 'a');
  t.is(await orders(), 7);
});
