// The real mssql client against a scripted server. This shows what we send and how we read answers, and nothing of the engine.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import test from 'ava';
import driver from 'mssql';
import * as api from 'shardwise';
import { mssql } from 'shardwise/mssql';
import { sqlite } from 'shardwise/sqlite';
import { faultsOf } from './mssql/grammar.js';
import { counted, DROP, error, HANG, ROLL_BACK, rows, ScriptedServer } from './mssql/scripted-server.js';
import { refuses } from './support/clusters.js';
import { keyed, Person, sharded } from './support/models.js';

const { select, update, sql } = api;
const { id, tenant, name, pay } = Person.c;
const onServer = select(name).where(tenant.eq(2));
const rename = update(Person).set({ name: 'x' }).where(tenant.eq(2));
const names = (...list) =>
  rows(
    { name: 'utf8' },
    list.map((text) => [text]),
  );
const peopleRows = (...list) =>
  rows({ id: 'bigint', tenant: 'bigint', name: 'utf8', age: 'bigint', pay: 'utf8' }, list);
const verbs = (server) =>
  server.sent().map((text) => (/^(BEGIN|SAVE|ROLLBACK|SET) /.test(text) ? text : text.split(' ')[0]));

/** Tenant 1 is on a real SQLite shard, and tenant 2 on the scripted server. */
async function open(t, entities = [Person], options = {}) {
  const server = await ScriptedServer.start();
  const shards = { a: sqlite(':memory:'), b: mssql(server.url(), options) };
  const cluster = api.createCluster({ shards, entities, chooser: api.listChooser({ a: [1], b: [2] }) });
  const statements = new Map();
  cluster.on(
    'statement',
    (event) => event.shard === 'b' && event.kind !== 'transaction' && statements.set(event.sql, event),
  );
  t.teardown(async () => {
    await cluster.close();
    await server.stop();
    for (const statement of statements.values()) assert.deepEqual(faultsOf(statement), [], statement.sql);
  });
  await cluster.createSchema();
  const setup = server.requests.splice(0).map((request) => request.sql);
  return { server, cluster, setup, session: cluster.session() };
}

test.serial('it logs in from a URL, a connection string or a configuration', async (t) => {
  const { server, setup } = await open(t);
  t.true(setup.includes('SET LOCK_TIMEOUT 5000'));
  const login = { user: 'app', password: server.password, database: 'shop' };
  t.deepEqual(server.logins[0], login);
  const drop = async (address) => {
    const cluster = api.createCluster({ shards: { b: mssql(address) }, entities: [Person] });
    await cluster.dropSchema().finally(() => cluster.close());
    return server.logins.splice(0).at(-1);
  };

  t.deepEqual(
    await drop(`Server=127.0.0.1,${server.port};Database=shop;User Id=app;Password=${server.password};Encrypt=false`),
    login,
  );
  t.deepEqual(await drop({ ...login, server: '127.0.0.1', port: server.port, options: { encrypt: false } }), login);
  const refused = await refuses(t, api.ShardUnavailableError, () => drop(server.url('wrong-secret')), /Login failed/);
  t.false(refused.message.includes('secret'));
  await refuses(t, api.MappingError, () => drop('nonsense'));
});

test.serial("the driver's settings change no answer, and break no pool", async (t) => {
  const { server } = await open(t);
  const setUp = async (address) => {
    const cluster = api.createCluster({ shards: { b: mssql(address) }, entities: [Person] });
    server.requests.length = 0;
    // The scripted server holds the record of another cluster, which is read through the smallest pool.
    await refuses(t, api.TopologyError, () => cluster.session().all(onServer));
    await cluster.close();
    return server.requests[0].sql;
  };
  const usual = await setUp(server.url());
  const config = { user: 'app', password: server.password, server: '127.0.0.1', port: server.port };
  const options = {
    encrypt: false,
    textsize: 10,
    enableAnsiNull: false,
    enableAnsiPadding: false,
    enableAnsiWarnings: false,
    enableConcatNullYieldsNull: false,
    enableNumericRoundabort: true,
    connectionIsolationLevel: 1,
    useColumnNames: true,
  };
  t.is(await setUp({ ...config, options }), usual);
  t.is(await setUp({ ...config, options: { encrypt: false }, pool: { min: 5 } }), usual);
  t.is(await setUp(`${server.url()}&connectTimeout=3000&appName=7`), usual);
  t.is(await setUp(new URL(server.url())), usual);
});

test.serial("a value that the application's handler has changed is refused", async (t) => {
  const { server, session } = await open(t);
  const read = (type, cell) => {
    server.next(/ledger/, rows({ n: type }, [[cell]]));
    return session.all(sql`SELECT n FROM ledger`, { shard: 'b' });
  };
  await read('utf8', 'first');
  driver.valueHandler.set(driver.BigInt, Number);
  t.teardown(() => driver.valueHandler.clear());
  await refuses(t, api.DatabaseError, () => read('bigint', 2n ** 62n + 1n), /valueHandler/);
  t.deepEqual(await read('utf8', 'text'), [{ n: 'text' }]);
});

test.serial('every value goes out with a stated type, and comes back exactly', async (t) => {
  class Sample extends api.entity(
    'samples',
    {
      ...keyed(),
      big: api.bigint(),
      money: api.decimal(30, 4),
      ratio: api.real(),
      flag: api.boolean(),
      words: api.text(),
      at: api.timestamp(),
      day: api.date(),
      data: api.json(),
      blob: api.bytes(),
      none: api.bytes().nullable(),
    },
    sharded,
  ) {}
  const { server, cluster, session } = await open(t, [Sample]);
  const values = {
    id: 1,
    tenant: 2,
    big: 2n ** 63n - 1n,
    money: '12345678901234567890.1234',
    ratio: 0.1,
    flag: true,
    words: "it's 😀",
    at: new Date('2024-02-29T23:59:59.999Z'),
    day: '2024-02-29',
    data: { long: 'x'.repeat(4000) },
    blob: new Uint8Array([0, 255]),
    none: null,
  };
  await cluster.transaction((other) => other.add(new Sample(values)));
  const { declared, params } = server.requests.find((request) => request.sql.startsWith('INSERT'));
  const text = 'nvarchar(4000)';
  t.deepEqual(declared.replace(/@p\d+ /g, '').split(', '), [
    'bigint',
    'bigint',
    'bigint',
    text,
    'float',
    'bit',
    text,
    text,
    text,
    'nvarchar(max)',
    'varbinary(8000)',
  ]);
  t.deepEqual(params, [
    1n,
    2n,
    values.big,
    values.money,
    0.1,
    true,
    values.words,
    '2024-02-29T23:59:59.999',
    values.day,
    JSON.stringify(values.data),
    values.blob,
  ]);

  const types = [
    'bigint',
    'bigint',
    'bigint',
    'utf8',
    'float',
    'bit',
    'utf8',
    'datetime2',
    'date',
    'nvarchar',
    'varbinary',
    'varbinary',
  ];
  const columns = Object.fromEntries(Object.keys(values).map((key, i) => [key, types[i]]));
  server.next(/AS decimal\(30, 4\)\) AS varchar/, rows(columns, [Object.values({ ...values, data: '[1]' })]));
  t.deepEqual({ ...(await session.one(select(Sample).where(Sample.c.tenant.eq(2)))) }, { ...values, data: [1] });
});

test.serial('a decimal of raw SQL is refused where the driver would round it', async (t) => {
  const { server, session } = await open(t);
  const read = (cents) => {
    server.next(/ledger/, rows({ total: 'cents' }, [[cents]]));
    return session.all(sql`SELECT total FROM ledger`, { shard: 'b' });
  };
  t.deepEqual(await read(990), [{ total: '9.90' }]);
  await refuses(t, api.InvalidValueError, () => read(1234567890123456789n), /CAST/);
});

test.serial('raw SQL that may write is not sent as a plain read', async (t) => {
  const { server, session } = await open(t);
  await refuses(t, api.InvalidStatementError, () =>
    session.all(sql`SELECT 1 AS n; DELETE FROM people`, { shard: 'b' }),
  );
  t.deepEqual(server.sent(), []);
  server.next(/delete/, names('a'));
  t.deepEqual(await session.all(sql`SELECT [delete] AS name FROM people WHERE name = 'update'`, { shard: 'b' }), [
    { name: 'a' },
  ]);
});

test.serial('OUTPUT rows feed fetch by key, beside a real shard, whatever a trigger or NOCOUNT does', async (t) => {
  const { server, session } = await open(t);
  session.add(new Person({ tenant: 1, id: 1, name: 'ann', pay: '1' }));
  server.next(/^SELECT/, peopleRows([1, 2, 'bob', null, '2.00'], [2, 2, 'cy', null, '3.00']));
  const all = await session.all(select(Person).orderBy(name));
  const fromTrigger = rows({ noise: 'bigint' }, [[7]]);
  server.next(
    /OUTPUT INSERTED.* INTO @/,
    fromTrigger,
    counted(3),
    rows({ c0: 'bigint', c1: 'utf8' }, [
      [9, '0.50'],
      [2, '6.00'],
      [1, '4.00'],
    ]),
  );
  const result = await session.execute(update(Person).set({ pay: pay.times(2) }), { synchronize: 'fetch' });
  t.deepEqual(result.shards, [
    { shard: 'a', rowCount: 1, sync: 'returning' },
    { shard: 'b', rowCount: 3, sync: 'returning' },
  ]);
  t.deepEqual(
    all.map((person) => person.pay),
    ['2.00', '4.00', '6.00'],
  );
  server.next(/OUTPUT DELETED/, counted(1), rows({ c0: 'bigint' }, [[1]]));
  await session.execute(api.deleteFrom(Person).where(name.eq('bob')), { synchronize: 'fetch' });
  t.deepEqual(
    all.map((person) => session.has(person)),
    [true, false, true],
  );
  await session.commit();
});

test.serial('without returning, fetch takes a locking pre-SELECT', async (t) => {
  const { server, session } = await open(t, [Person], { returning: false });
  server.next(/^SELECT/, peopleRows([1, 2, 'bob', null, '2.00']));
  const [bob] = await session.all(select(Person).where(tenant.eq(2)));
  server.next(/WITH \(UPDLOCK, ROWLOCK\)/, rows({ c0: 'bigint', c1: 'utf8' }, [[1, 'x']]));
  t.is((await session.execute(rename, { synchronize: 'fetch' })).shards[0].sync, 'select');
  t.is(bob.name, 'x');
});

test.serial("the server's own ids and defaults reach the right objects", async (t) => {
  class Ticket extends api.entity(
    'tickets',
    { id: api.integer().primaryKey().generated('shard'), tenant: api.integer() },
    sharded,
  ) {}
  class Stamp extends api.entity(
    'stamps',
    { ...keyed(), code: api.integer().serverDefault('7'), twice: api.text({ length: 9 }).computed('id * 2') },
    sharded,
  ) {}
  class Letter extends api.entity(
    'letters',
    { id: api.integer().primaryKey().generated(), tenant: api.integer() },
    sharded,
  ) {}
  const { server, session } = await open(t, [Ticket, Stamp, Letter]);
  const tickets = [new Ticket({ tenant: 2 }), new Ticket({ tenant: 2 }), new Ticket({ tenant: 2, id: 5 })];
  const stamps = [1, 2].map((key) => new Stamp({ tenant: 2, id: key }));
  const letter = new Letter({ tenant: 2 });
  for (const key of [41, 43]) server.next(/^INSERT INTO \[tickets\]/, counted(1, key));
  server.next(
    /\[stamps\]/,
    counted(2),
    rows({ c0: 'bigint', c1: 'bigint', c2: 'utf8' }, [
      [2, 7, '4'],
      [1, 7, '2'],
    ]),
  );
  session.add(...tickets, ...stamps, letter);
  await session.flush();
  t.deepEqual(
    [tickets.map((ticket) => ticket.id), stamps.map((stamp) => stamp.twice), letter.id],
    [[41, 43, 5], ['2', '4'], 1025000],
  );
  t.true(server.sent().some((text) => /^SET IDENTITY_INSERT \[tickets\] ON; .* OFF;$/.test(text)));
});

test.serial('a long insert keeps to the limits on parameters and rows', async (t) => {
  const { cluster } = await open(t);
  const statements = [];

  const many = Array.from({ length: 1001 }, (_, i) => ({ tenant: 2, id: i, name: 'n' }));

  cluster.on('statement', (event) => event.kind === 'insert' && statements.push(event.params.length));
  await cluster.transaction((session) => session.execute(api.insert(Person).values(many)));
  t.true(Math.max(...statements) <= 2098);
  t.is(
    statements.reduce((sum, count) => sum + count),
    1001 * 4,
  );
});

test.serial('transactions, savepoints and isolation use one connection, one request at a time', async (t) => {
  const { server, cluster } = await open(t);
  await cluster.transaction(
    async (session) => {
      await Promise.all([session.execute(rename), session.all(onServer), session.all(onServer)]);
      server.next(
        /^UPDATE/,
        error(2627, "Violation of PRIMARY KEY constraint 'pk'. The duplicate key value is (secret)."),
      );
      await refuses(t, api.UniqueViolationError, () => session.savepoint(() => session.execute(rename)), /'pk'\. Use/);
    },
    { isolation: 'serializable' },
  );
  t.deepEqual(verbs(server), [
    'BEGIN 4',
    'UPDATE',
    'SELECT',
    'SELECT',
    'SAVE TRANSACTION shardwise_1',
    'UPDATE',
    'ROLLBACK TRANSACTION shardwise_1',
    'COMMIT',
    'SET TRANSACTION ISOLATION LEVEL READ COMMITTED',
  ]);
});

test.serial('after a rollback by the server the first error is the news, and nothing more is sent', async (t) => {
  const { server, session, cluster } = await open(t);
  const victim = [error(1205, 'Chosen as the deadlock victim.', 13), ROLL_BACK];
  server.next(/^UPDATE/, ...victim);
  await refuses(t, api.DeadlockError, () => session.savepoint(() => session.execute(rename)));
  await refuses(t, api.SessionStateError, () => session.commit());
  await session.rollback();
  t.deepEqual(verbs(server), ['BEGIN 2', 'SAVE TRANSACTION shardwise_1', 'UPDATE']);

  server.next(/^UPDATE/, ...victim);
  await cluster.transaction((other) => other.execute(rename));
  t.deepEqual(verbs(server), ['BEGIN 2', 'UPDATE', 'BEGIN 2', 'UPDATE', 'COMMIT']);

  server.next(/^UPDATE/, counted(1), ROLL_BACK);
  await refuses(
    t,
    api.DatabaseError,
    () => cluster.transaction((other) => other.execute(rename)),
    /rolled the transaction back/,
  );
});

test.serial('errors get their portable class, from the first of a batch, and quote no value', async (t) => {
  const { server, cluster } = await open(t);
  for (const [type, number, text] of [
    [
      api.UniqueViolationError,
      2601,
      "Cannot insert duplicate key row with unique index 'i'. The duplicate key value is (secret).",
    ],
    [api.ForeignKeyViolationError, 547, 'The UPDATE statement conflicted with the FOREIGN KEY constraint "f".'],
    [api.InvalidValueError, 547, 'The UPDATE statement conflicted with the CHECK constraint "c".'],
    [api.InvalidValueError, 2628, "String or binary data would be truncated. Truncated value: 'secret'."],
    [api.NotNullViolationError, 515, "Cannot insert the value NULL into column 'name'."],
    [api.TimeoutError, 1222, 'Lock request time out period exceeded.'],
    [api.MultipleResultsError, 512, 'Subquery returned more than 1 value.'],
    [api.DatabaseError, 9999, 'Something about secret.'],
  ]) {
    server.next(/^UPDATE/, error(number, text), error(3609, 'The batch has been aborted.'));
    const thrown = await refuses(t, type, () =>
      cluster.transaction((session) => session.execute(rename), { retries: 0 }),
    );
    t.deepEqual([thrown.shard, thrown.message.includes('secret')], ['b', false]);
  }
});

test.serial('a time limit cancels on the server, and the write is rolled back', async (t) => {
  const { server, cluster, session } = await open(t, [Person], { poolSize: 1 });
  server.next(/^UPDATE/, HANG);
  await refuses(t, api.TimeoutError, () => cluster.transaction((other) => other.execute(rename, { timeoutMs: 200 })));
  t.deepEqual(verbs(server), ['BEGIN 2', 'UPDATE', 'ATTENTION', 'ROLLBACK']);
  server.next(/^SELECT/, names('next'));
  t.deepEqual(await session.all(onServer), ['next']);
});

test.serial('a stream gives every row, and frees its connection when it is left or fails', async (t) => {
  const { server, session } = await open(t);
  const many = rows(
    { id: 'bigint' },
    Array.from({ length: 5000 }, (_, i) => [i]),
  );
  const read = async (most, inLoop) => {
    let seen = 0;
    for await (const _ of session.stream(select(id).where(tenant.eq(2)))) {
      if (seen === 0) await inLoop?.();
      if (++seen === most) break;
    }
    return seen;
  };
  // More rounds than the pool has connections.
  for (const most of [Infinity, ...Array(12).fill(3)]) {
    server.next(/^SELECT/, many);
    t.is(await read(most), Math.min(most, 5000));
  }
  server.next(/^SELECT/, many, error(8115, 'Arithmetic overflow.'));
  await refuses(t, api.InvalidValueError, () => read());
  server.next(/^SELECT/, DROP);
  await refuses(t, api.ShardUnavailableError, () => read());
  await session.execute(rename);
  server.next(/^SELECT/, many);
  t.is(await read(Infinity, () => session.execute(rename)), 5000);
});

test.serial('a dropped connection is an error of its shard, which then comes back', async (t) => {
  const { server, cluster, session } = await open(t, [Person], { poolSize: 1 });
  const works = async () => {
    server.next(/^SELECT/, names('back'));
    t.deepEqual(await cluster.session().all(onServer), ['back']);
  };
  server.next(/^SELECT/, DROP);
  t.is((await refuses(t, api.ShardUnavailableError, () => session.all(onServer))).shard, 'b');
  await works();

  await session.execute(rename);
  server.dropAll();
  await refuses(t, api.ShardUnavailableError, () => session.execute(rename));
  await session.rollback();
  await works();

  server.next(/^COMMIT/, DROP);
  await refuses(t, api.CommitInDoubtError, () => cluster.transaction((other) => other.execute(rename)));
  await works();

  server.dropAll();
  await sleep(100);
  await works();
  await cluster.close();
  while (server.connections > 0) await sleep(10);
});
