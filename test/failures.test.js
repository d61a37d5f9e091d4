import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import test from 'ava';
import {
  createCluster,
  listChooser,
  ShardUnavailableError,
  select,
  sql,
  TimeoutError,
  UnsupportedQueryError,
  update,
} from 'shardwise';
import { Account, audit, ENTITIES, openAccounts, preparedBranches, transfer } from './crashes/bank.js';
import { runScript } from './support/child.js';
import { everywhere, KEYS, onSqlite, refuses, SETUPS, testOn } from './support/clusters.js';
import { newDatabase } from './support/databases.js';
import { startProxy } from './support/proxy.js';
import { findProgram, startMariaDb, startPgBouncer, startPostgres } from './support/servers.js';

const { id, balance } = Account.c;
const servers = { postgres: SETUPS.postgres, mariadb: SETUPS.mariadb };
setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

function heapInUse() {
  collectGarbage();
  return process.memoryUsage().heapUsed;
}

const read = (cluster, statement) => cluster.transaction((session) => session.all(statement));

testOn(servers, 'a dead shard fails alone, and comes back by itself', async (t, open) => {
  const { cluster: direct, databases, shards, reopen } = await open(ENTITIES);
  await openAccounts(direct, [1, 2, 3]);
  const proxy = await startProxy(databases.b.address);
  t.teardown(() => proxy.stop());
  const cluster = reopen({ shards: { ...shards, b: databases.b.engine({}, proxy.url) } });
  const session = cluster.session();
  await transfer(session, 'cut', [1, 2]);
  proxy.goDown();
  await refuses(t, ShardUnavailableError, () => session.commit());
  await session.rollback();
  t.is((await refuses(t, ShardUnavailableError, () => read(cluster, select(id)))).shard, 'b');
  await cluster.transaction((other) => transfer(other, 'beside', [1, 3]));
  proxy.isDown = false;
  t.deepEqual([...(await audit(cluster))], ['beside']);
});

async function besideSqlite(t, server, options) {
  const databases = {
    a: await newDatabase('sqlite'),
    b: await newDatabase(new URL(server.url).protocol.slice(0, -1), server.url),
  };
  const shards = { a: databases.a.engine(), b: databases.b.engine() };
  const cluster = createCluster({ shards, entities: ENTITIES, chooser: listChooser({ a: [1], b: [2] }), ...options });
  t.teardown(() => cluster.close().then(() => Promise.all([databases.a.drop(), server.stop()])));
  await cluster.createSchema();
  for (const key of [1, 2]) await openAccounts(cluster, [key]);
  return { cluster, databases };
}

const withMariaDb = findProgram('mariadbd') || process.env.REQUIRE_ENGINES ? test.serial : test.serial.skip;
const durableMariaDb = () => startMariaDb(['--innodb-flush-log-at-trx-commit=1']);

test.serial('a prepared branch survives the crash of its server [postgres]', async (t) =>
  crashServer(t, await startPostgres(), 'SIGQUIT'),
);
withMariaDb('a prepared branch survives the crash of its server [mariadb]', async (t) =>
  crashServer(t, await durableMariaDb(), 'SIGKILL'),
);

async function crashServer(t, server, signal) {
  const proxy = await startProxy(server.url);
  const { cluster, databases } = await besideSqlite(t, { url: proxy.url, stop: () => proxy.stop().then(server.stop) });
  proxy.cutAt(/COMMIT PREPARED|XA COMMIT/, 'request', { staysDown: true });
  await cluster.transaction((session) => transfer(session, 'x', [1, 2]));
  await server.halt(signal);
  proxy.isDown = false;
  await refuses(t, ShardUnavailableError, () => audit(cluster));
  await server.start();
  await cluster.recover();
  t.deepEqual([[...(await audit(cluster))], await preparedBranches(databases)], [['x'], []]);
}

onSqlite('a worker that dies fails its statement, and the next one gets a new worker', async (t, open) => {
  const { databases, cluster } = await open(ENTITIES);
  await openAccounts(cluster, [1]);
  const output = await runScript(`
    import { createCluster, listChooser, select, update } from 'shardwise';
    import { sqlite } from 'shardwise/sqlite';
    import { Account, ENTITIES } from './test/crashes/bank.js';
    const workers = [];
    process.on('worker', (worker) => workers.push(worker));
    const paths = ${JSON.stringify(Object.entries(databases).map(([id, { address }]) => [id, address]))};
    const shards = Object.fromEntries(paths.map(([id, path]) => [id, sqlite(path, { workers: true })]));
    const cluster = createCluster({ shards, entities: ENTITIES, chooser: listChooser(${JSON.stringify(KEYS)}) });
    await cluster.recover();
    const session = cluster.session();
    await session.execute(update(Account).set({ balance: 0 }));
    await Promise.all(workers.map((worker) => worker.terminate()));
    console.log(await session.all(select(Account)).catch((error) => error.code));
    await session.rollback();
    await session.execute(update(Account).set({ balance: Account.c.balance.plus(1) }));
    await session.commit();
    console.log(await session.one(select(Account.c.balance)));
    await cluster.close();`);
  t.deepEqual(output.split('\n'), ['SHARD_UNAVAILABLE', '1001']);
});

test.serial('a PostgreSQL without prepared transactions is found out', async (t) => {
  const { cluster } = await besideSqlite(t, await startPostgres({ max_prepared_transactions: 0 }), {
    commit: 'atomic',
  });
  await refuses(t, UnsupportedQueryError, () => cluster.transaction((session) => transfer(session, 'x', [1, 2])));
});

const withPgBouncer = findProgram('pgbouncer') || process.env.REQUIRE_ENGINES ? test.serial : test.serial.skip;

withPgBouncer('commits, streams and recovery work behind PgBouncer in transaction mode', async (t) => {
  const server = await startPostgres();
  const pooler = await startPgBouncer(server.url);
  const { cluster, databases } = await besideSqlite(
    t,
    { url: pooler.url, stop: () => pooler.stop().then(server.stop) },
    { commit: 'atomic' },
  );
  const streamed = async () => {
    for await (const row of cluster.session().stream(select(id).where(id.eq(2)))) t.is(row, 2);
  };
  const work = (_, n) =>
    Promise.all([
      cluster.transaction((session) => transfer(session, String(n), [1, 2])),
      read(cluster, select(id)),
      streamed(),
    ]);
  await Promise.all(Array.from({ length: 30 }, work));
  await cluster.recover();
  t.deepEqual([(await audit(cluster)).size, await preparedBranches(databases)], [30, []]);
});

testOn(servers, 'a write that runs out of time is stopped on the server, and never commits', async (t, open, name) => {
  const { cluster, databases } = await open(ENTITIES);
  await openAccounts(cluster, [1]);
  const [slow, running] =
    name === 'postgres'
      ? [
          sql`pg_sleep(61) is not null`,
          "select 1 from pg_stat_activity where state = 'active' and query like 'UPDATE%sleep(61)%'",
        ]
      : [sql`sleep(61) = 0`, "select 1 from information_schema.processlist where info like 'UPDATE%sleep(61)%'"];
  const write = update(Account).set({ balance: 0 }).where(id.eq(1), slow);
  for (const options of [() => ({ timeoutMs: 200 }), () => ({ signal: AbortSignal.timeout(200) })]) {
    await refuses(t, TimeoutError, () => cluster.transaction((session) => session.execute(write, options())));
    t.deepEqual([await databases.a.raw(running), await read(cluster, select(balance))], [[], [1000]]);
  }
});

everywhere('sessions that take two shards in opposite order both finish', async (t, open, name) => {
  const engine = name in servers ? { poolSize: 1 } : { lockTimeoutMs: 300 };
  const { cluster } = await open(ENTITIES, { engine });
  await openAccounts(cluster, [1, 2]);
  let tries = 0;
  const cross = (first, second) =>
    cluster.transaction(
      async (session) => {
        await session.execute(update(Account).set({ balance }).where(id.eq(first)));
        if (++tries <= 2) await sleep(100);
        await transfer(session, `${first} to ${second}`, [first, second]);
      },
      { retries: 10 },
    );
  await Promise.all([cross(1, 2), cross(2, 1)]);
  t.deepEqual([(await audit(cluster)).size, tries > 2], [2, true]);
});

testOn(
  { mixed: SETUPS.mixed },
  '200 sessions at once lose no update and leak no connection or memory',
  async (t, open) => {
    t.timeout(600_000);
    const keys = { a: [1, 4], b: [2, 5], c: [3, 6] };
    const { cluster: direct, databases, shards, reopen } = await open(ENTITIES, { chooser: listChooser(keys) });
    await openAccounts(direct, [1, 2, 3, 4, 5, 6]);
    const proxies = { b: await startProxy(databases.b.address), c: await startProxy(databases.c.address) };
    t.teardown(() => Promise.all([proxies.b.stop(), proxies.c.stop()]));
    const cluster = reopen({
      shards: { ...shards, b: databases.b.engine({}, proxies.b.url), c: databases.c.engine({}, proxies.c.url) },
    });
    const pairs = [
      [1, 2],
      [4, 6],
      [5, 3],
      [2, 6],
    ];
    const [start, seconds] = [Date.now(), Number(process.env.LOAD_SECONDS ?? 2)];
    const heapBefore = heapInUse();
    let acknowledged = 0;
    const work = async (_, worker) => {
      for (let n = 0; Date.now() < start + seconds * 1000; n++) {
        await cluster.transaction((session) => transfer(session, `${worker}.${n}`, pairs[(worker + n) % 4]), {
          retries: 20,
        });
        acknowledged++;
      }
    };
    await Promise.all(Array.from({ length: 200 }, work));
    const grown = heapInUse() - heapBefore;
    t.true(grown < 8e6, `${grown} bytes`);
    t.true(proxies.b.connections <= 20 && proxies.c.connections <= 20);
    t.deepEqual([(await audit(cluster)).size, await preparedBranches(databases)], [acknowledged, []]);
    await cluster.close();
    while (proxies.b.connections + proxies.c.connections > 0) await sleep(20);
    t.log(`${acknowledged} transfers in ${seconds} s, and the heap grew by ${grown} bytes`);
  },
);
