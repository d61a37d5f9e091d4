// What one statement leaves on a connection must not reach the next, and a cancel must always end.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { createServer as createTlsServer } from 'node:tls';
import test from 'ava';
import pg from 'pg';
import * as api from 'shardwise';
import { postgres } from 'shardwise/postgres';
import { everywhere, onSqlite, refuses, testOn } from './support/clusters.js';
import { newDatabase } from './support/databases.js';
import { openPeople, Person } from './support/models.js';

const { select, insert, update, sql, count } = api;
const P = Person.c;
const a = { shard: 'a' };
const onMariaDb = (title, body) => testOn({ mariadb: [['mysql']] }, title, body);
const onPostgres = (title, body) => testOn({ postgres: [['postgres']] }, title, body);
const crowd = (length) => Array.from({ length }, (_, id) => ({ id, tenant: 1, name: 'x'.repeat(200) }));

/** A second cluster over the shard, reached in another way. */
function reach(t, engine) {
  const cluster = api.createCluster({ shards: { a: engine }, entities: [Person] });
  t.teardown(() => cluster.close());
  return cluster;
}

async function listen(t, onClient) {
  const sockets = new Set();
  const track = (socket) => sockets.add(socket.on('error', () => {})) && socket;
  const server = createServer((client) => onClient(track(client), track));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return server.address().port;
}

test.serial("raw SQL on one schema does not send another shard's statements there", async (t) => {
  const [plain, named] = [await newDatabase('postgres'), await newDatabase('postgres')];
  await plain.raw('select 1');
  const url = `${plain.address}&options=${encodeURIComponent(`-c search_path=${plain.schema}`)}`;
  const cluster = api.createCluster({
    shards: { a: postgres(url), b: postgres(url, { schema: named.schema }) },
    entities: [Person],
    chooser: api.listChooser({ a: [1], b: [2] }),
  });
  t.teardown(() => cluster.close().then(() => Promise.all([plain.drop(), named.drop()])));
  await cluster.createSchema();
  const names = (session, shard) => session.all(sql`select name from people`, { shard });
  await cluster.transaction(async (session) => {
    await session.execute(insert(Person).values({ id: 1, tenant: 2, name: 'b' }));
    await names(session, 'b');
    await session.execute(insert(Person).values({ id: 2, tenant: 1, name: 'a' }));
    t.deepEqual(await names(session, 'b'), [{ name: 'b' }]);
    await t.throwsAsync(session.savepoint(() => session.all(sql`select 1 / 0`, a)));
    t.deepEqual(await names(session, 'a'), [{ name: 'a' }]);
  });
  t.deepEqual(await plain.raw('select name from people'), [['a']]);
});

onPostgres('named statements that the server has dropped are made again', async (t, open) => {
  const { cluster } = await open([Person], { engine: { poolSize: 1 } });
  const read = () => cluster.session().all(select(P.id));
  for (let i = 0; i < 3; i++) await read();
  await cluster.transaction((session) => session.execute(sql`deallocate all`, a));
  await read().catch(() => {});
  t.deepEqual(await read(), []);
});

onPostgres('a connection that the server ends with an error serves no one else', async (t, open) => {
  const { databases, session } = await open([Person]);
  const url = `${databases.a.address}&options=${encodeURIComponent('-c transaction_timeout=500')}`;
  const cluster = reach(t, databases.a.engine({ poolSize: 1 }, url));
  await cluster.session().all(select(P.id));
  await session.execute(sql`lock table people`, a);
  const [blocked, next] = await Promise.allSettled([
    cluster.session().all(select(P.id)),
    setTimeout(100).then(() => cluster.session().all(sql`select 1 as n`, a)),
  ]);
  t.deepEqual([blocked.status, next.value ?? next.reason], ['rejected', [{ n: 1 }]]);
});

async function isSleeping(database) {
  const text = `select 1 from pg_stat_activity where application_name = '${database.schema}' and wait_event = 'PgSleep'`;
  return (await database.alone(text)).length > 0;
}

const SSL_REQUEST = 80877103;
/** A shared key needs no certificate. */
const PSK = { ciphers: 'PSK+HIGH', maxVersion: 'TLSv1.2' };
const psk = Buffer.alloc(32, 1);

onPostgres('a cancel reaches a server that takes only TLS', async (t, open) => {
  const { databases } = await open([Person]);
  const { host, port, user, password, database } = new pg.Client(databases.a.address);
  const secure = createTlsServer({ ...PSK, pskCallback: () => psk }, (client) => {
    const upstream = connect(port, host).on('error', () => {});
    client.on('error', () => {}).on('close', () => upstream.destroy());
    client.pipe(upstream).pipe(client);
  });
  const front = await listen(t, (client) =>
    client.once('data', (bytes) => {
      if (bytes.readInt32BE(4) !== SSL_REQUEST) return client.destroy();
      client.write('S');
      secure.emit('connection', client);
    }),
  );
  const ssl = { ...PSK, pskCallback: () => ({ psk, identity: 'test' }), checkServerIdentity: () => undefined };
  const config = { host: '127.0.0.1', port: front, user, password, database, ssl };
  const cluster = reach(t, databases.a.engine({}, { ...config, application_name: databases.a.schema }));
  await cluster.session().all(select(P.id));
  await refuses(t, api.TimeoutError, () => cluster.session().all(sql`select pg_sleep(4)`, { ...a, timeoutMs: 300 }));
  t.false(await isSleeping(databases.a));
});

onMariaDb('a stream that is cancelled before its first row frees its transaction', async (t, open) => {
  const { cluster, session } = await open([Person]);
  await session.execute(insert(Person).values(crowd(5000)));
  const controller = new AbortController();
  cluster.on('statement', ({ kind }) => kind === 'select' && controller.abort());
  await refuses(t, api.TimeoutError, () => session.stream(select(Person), { signal: controller.signal }).next());
  t.is(await Promise.race([session.rollback(), setTimeout(5000, 'hangs', { ref: false })]), undefined);
});

onMariaDb('a stream from a server that has gone silent ends at its time limit', async (t, open) => {
  const { databases, session } = await open([Person]);
  await session.execute(insert(Person).values(crowd(5000)));
  await session.commit();
  const target = new URL(databases.a.address);
  let received = 0;
  const port = await listen(t, (client, track) => {
    const upstream = track(connect(Number(target.port), target.hostname));
    client.pipe(upstream);
    upstream.on('end', () => client.end());
    upstream.on('data', (bytes) => {
      received += bytes.length;
      if (received < 100_000) client.write(bytes);
    });
  });
  const cluster = reach(t, databases.a.engine({}, Object.assign(new URL(target), { port }).href));
  const first = cluster.session().stream(select(Person), { timeoutMs: 500 }).next();
  await refuses(t, api.TimeoutError, () => Promise.race([first, setTimeout(6000, 'hangs', { ref: false })]));
});

onMariaDb('a stream that is left early keeps its transaction, unless the rest of it failed', async (t, open) => {
  const { session } = await open([Person]);
  const leave = async (statement) => {
    for await (const _ of session.stream(statement)) break;
    return session.one(select(count()).from(Person));
  };
  await session.execute(insert(Person).values(crowd(5000)));
  t.is(await leave(select(Person)), 5000);
  const overflowsLate = sql`exp(${P.id} / 6)`.as(api.real()).perRow();
  await refuses(t, api.ShardUnavailableError, () => leave(select(overflowsLate).from(Person)));
});

onMariaDb('a procedure gives the rows of its last result', async (t, open) => {
  const { databases, session } = await open([Person]);
  await databases.a.raw('create procedure two() begin select 1 as m; select 2 as n union select 3; end');
  t.deepEqual(await session.all(sql`call two()`, a), [{ n: 2 }, { n: 3 }]);
});

everywhere('raw SQL in a stream cannot write unseen', async (t, open) => {
  const { session, read } = await openPeople(open);
  const statement = select(Person).fromStatement(sql`delete from people returning *`);
  await t.throwsAsync(async () => {
    for await (const _ of session.stream(statement, a));
  });
  t.deepEqual(await read(select(count()).from(Person)), [6]);
});

onSqlite('a raw read cannot leave its connection inside a transaction', async (t, open) => {
  const { cluster, session } = await openPeople(open);
  const pay = () => cluster.session({ tenant: 2 }).one(select(api.sum(P.pay)));
  await refuses(t, api.DatabaseError, () => session.all(sql`begin`, { shard: 'b' }), /cannot begin/);
  await pay();
  await cluster.transaction((writer) => writer.execute(update(Person).set({ pay: 1 })));
  t.is(await pay(), '2.00');
});
