// No setting of a driver or a server may change an answer.
import test from 'ava';
import pg from 'pg';
import * as api from 'shardwise';
import { mssql } from 'shardwise/mssql';
import { mysql } from 'shardwise/mysql';
import { postgres } from 'shardwise/postgres';
import { refuses } from './support/clusters.js';
import { isAvailable, newDatabase } from './support/databases.js';
import { keyed, sharded } from './support/models.js';
import { findProgram, startMariaDb, startPgBouncer } from './support/servers.js';

const { select, sql, insert } = api;
const onMariaDb = isAvailable('mysql') ? test.serial : test.serial.skip;
const onOwnMariaDb = findProgram('mariadbd') ? test.serial : test.serial.skip;
const behindPooler = findProgram('pgbouncer') ? test.serial : test.serial.skip;

class Sample extends api.entity(
  'samples',
  {
    ...keyed(),
    flag: api.boolean(),
    big: api.bigint(),
    money: api.decimal(30, 4),
    ratio: api.real(),
    at: api.timestamp(),
    blob: api.bytes(),
    words: api.text(),
  },
  sharded,
) {}

const sample = (id) => ({
  id,
  tenant: 1,
  flag: true,
  big: 2n ** 62n + 1n,
  money: '12345678901234567890.1234',
  ratio: 0.1 + 0.2,
  at: new Date('2024-02-29T23:59:58.765Z'),
  blob: new Uint8Array([92, 120, 0, 39, 65, 255, 92, 92, 49]),
  words: "é😀 \\ ' :a ?",
});

async function open(t, kind, engineFor, server) {
  const database = await newDatabase(kind, server);
  const cluster = api.createCluster({ shards: { a: engineFor(database) }, entities: [Sample] });
  t.teardown(() => cluster.close().then(() => database.drop()));
  await cluster.createSchema();
  return { cluster, database };
}

async function checkAnswers(t, cluster) {
  const rows = [sample(1), sample(2), sample(3)];
  await cluster.transaction((session) => session.execute(insert(Sample).values(rows)));
  const found = await cluster.session().all(select(Sample).orderBy(Sample.c.id));
  t.deepEqual(
    found.map((object) => ({ ...object })),
    rows,
  );
}

const withOption = (address, setting) => `${address}&options=${encodeURIComponent(`-c ${setting}`)}`;

const POSTGRES = {
  'binary results': (address) => ({ connectionString: address, binary: true }),
  'escaped bytes': (address) => withOption(address, 'bytea_output=escape'),
  'rounded floats': (address) => withOption(address, 'extra_float_digits=0'),
  'a pool of no size': (address) => ({ connectionString: address, max: 0 }),
};

for (const [title, configure] of Object.entries(POSTGRES)) {
  test.serial(`PostgreSQL answers exactly with ${title}`, async (t) => {
    const { cluster } = await open(t, 'postgres', ({ address, schema }) => postgres(configure(address), { schema }));
    await checkAnswers(t, cluster);
  });
}

behindPooler('rounded floats are refused behind a pooler, where a setting would not last', async (t) => {
  const database = await newDatabase('postgres');
  const role = database.schema;
  await database.alone(`CREATE ROLE ${role} LOGIN; ALTER ROLE ${role} SET extra_float_digits = 0`);
  const pooler = await startPgBouncer(Object.assign(new URL(process.env.POSTGRES_URL), { username: role }).href);
  const cluster = api.createCluster({ shards: { a: postgres(pooler.url) }, entities: [] });
  t.teardown(async () => {
    await cluster.close();
    await pooler.stop();
    await database.alone(`DROP ROLE ${role}`);
  });
  await refuses(t, api.TopologyError, () => cluster.createSchema(), /extra_float_digits/);
});

test.serial("a transaction is read committed, whatever PostgreSQL's default", async (t) => {
  const { cluster } = await open(t, 'postgres', ({ address, schema }) =>
    postgres(withOption(address, 'default_transaction_isolation=serializable'), { schema }),
  );
  const level = await cluster.transaction(async (session) => {
    await session.execute(insert(Sample).values(sample(1)));
    return session.all(sql`select current_setting('transaction_isolation') as level`, { shard: 'a' });
  });
  t.deepEqual(level, [{ level: 'read committed' }]);
});

const MYSQL = {
  'decimals as numbers': (uri) => `${uri}?decimalNumbers=true`,
  'nested tables': (uri) => `${uri}?nestTables=true&namedPlaceholders=true&bigNumberStrings=true`,
  'a reset at each release': (uri) => ({ uri, resetOnRelease: true }),
  'a format of its own': (uri) => ({ uri, queryFormat: (text) => text.replace(/:(\w+)/g, 'NULL') }),
  'a pool without a limit': (uri) => ({ uri, connectionLimit: 0 }),
};

for (const [title, configure] of Object.entries(MYSQL)) {
  onMariaDb(`MariaDB answers exactly with ${title}`, async (t) => {
    const { cluster } = await open(t, 'mysql', ({ address }) => mysql(configure(address)));
    await checkAnswers(t, cluster);
    t.deepEqual(await cluster.session().all(sql`select @@time_zone as zone`, { shard: 'a' }), [{ zone: '+00:00' }]);
  });
}

onMariaDb("the pool's settings in a MySQL URL count", async (t) => {
  const { cluster } = await open(t, 'mysql', ({ address }) =>
    mysql(`${address}?connectionLimit=1`, { lockTimeoutMs: 100 }),
  );
  const write = (session, id) => session.execute(insert(Sample).values(sample(id)));
  await write(cluster.session(), 1);
  await refuses(t, api.TimeoutError, () => write(cluster.session(), 2), /connections/);
});

onOwnMariaDb("MariaDB's own defaults and limits change no answer", async (t) => {
  const server = await startMariaDb(['--max-prepared-stmt-count=40']);
  t.teardown(() => server.stop());
  const admin = await newDatabase('mysql', server.url);
  await admin.raw('SET GLOBAL sql_select_limit = 2, GLOBAL completion_type = 1, GLOBAL foreign_key_checks = 0');
  const { cluster, database } = await open(t, 'mysql', ({ address }) => mysql(address, { poolSize: 1 }), server.url);
  await checkAnswers(t, cluster);
  const state = select(sql`concat(@@foreign_key_checks + 0, @@completion_type)`.as(api.text())).from(Sample);
  t.deepEqual(await cluster.session().all(state.limit(1), { shard: 'a' }), ['1NO_CHAIN']);
  t.deepEqual(await database.raw('select count(*) from information_schema.innodb_trx'), [[0]]);

  const failures = [];
  for (let limit = 3; limit < 60; limit++)
    await cluster
      .session()
      .all(select(Sample.c.id).limit(limit))
      .catch((error) => failures.push(error));
  t.is(failures.length, 1);
  t.true(failures[0] instanceof api.LimitExceededError);
  t.regex(failures[0].message, /maxPreparedStatements/);
});

test.serial('a URL object is the address that it spells', async (t) => {
  const given = { postgres, ...(isAvailable('mysql') && { mysql }) };
  for (const [kind, engine] of Object.entries(given)) {
    const { cluster } = await open(t, kind, ({ address, schema }) => engine(new URL(address), schema && { schema }));
    await checkAnswers(t, cluster);
  }
});

test('what is no address is refused, and never taken for the default server', (t) => {
  const refused = { instanceOf: api.MappingError };
  for (const engine of [postgres, mysql, mssql]) {
    t.throws(() => engine(new pg.Pool()), refused);
    t.throws(() => engine(['postgres://127.0.0.1/a']), refused);
    t.throws(() => engine(Promise.resolve({})), refused);
  }
  t.false(t.throws(() => postgres('host=127.0.0.1 password=secret'), refused).message.includes('secret'));
  t.throws(() => postgres('postgres://127.0.0.1/a', { lockTimeoutMs: 2 ** 31 }), refused);
});
