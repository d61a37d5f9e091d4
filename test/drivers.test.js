import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import test from 'ava';
import { build } from 'rolldown';
import {
  count,
  createCluster,
  insert,
  listChooser,
  MappingError,
  SessionStateError,
  ShardUnavailableError,
  select,
  sum,
  TimeoutError,
  update,
} from 'shardwise';
import { postgres } from 'shardwise/postgres';
import { sqlite } from 'shardwise/sqlite';
import { runScript, shardsSource } from './support/child.js';
import { everywhere, KEYS, onSqlite, refuses, testOn } from './support/clusters.js';
import { openPeople, Person, people } from './support/models.js';

const P = Person.c;
const PERSON_SOURCE = `
  import { count, createCluster, entity, integer, listChooser, select, text } from 'shardwise';
  class Person extends entity('people', { id: integer().primaryKey(), tenant: integer(), name: text(), pay: integer().default(0) }, { shardKey: 'tenant' }) {}`;

everywhere('concurrent sessions share no transaction and lose no update', async (t, open) => {
  const { cluster, read } = await openPeople(open);
  const work = (i) =>
    cluster.transaction(async (session) => {
      const person = await session.one(
        select(Person)
          .where(P.id.eq(1), P.tenant.eq((i % 3) + 1))
          .forUpdate(),
      );
      await setTimeout(1);
      person.pay = Number(person.pay) + 1;
      await session.flush();
      if (i % 2 === 1) throw new Error('undo');
    });
  await Promise.allSettled(Array.from({ length: 60 }, (_, i) => work(i)));
  t.deepEqual(await read(select(P.pay).where(P.id.eq(1))), ['10.00', '10.00', '10.00']);
});

everywhere('a reader neither sees an open write nor waits for it', async (t, open) => {
  const { session, read } = await openPeople(open);
  await session.execute(update(Person).set({ pay: 1 }));
  t.deepEqual([await read(select(sum(P.pay))), await session.one(select(sum(P.pay)))], [['0.00'], '6.00']);
});

onSqlite('SQLite files use WAL', async (t, open) => {
  const { databases } = await openPeople(open);
  t.deepEqual(await databases.a.raw('pragma journal_mode'), [['wal']]);
});

for (const [workers, afterRouted, afterFanOut] of [
  ['auto', false, true],
  [true, true, true],
  [false, false, false],
]) {
  test.serial(`workers: ${workers} decides which statements leave the main thread`, async (t) => {
    const output = await runScript(`${PERSON_SOURCE}
      import { sqlite } from 'shardwise/sqlite';
      let threads = 0;
      process.on('worker', () => threads++);
      const seen = async () => (await new Promise(setImmediate), threads);
      const shards = Object.fromEntries(Array.from({ length: 12 }, (_, i) => ['s' + i, sqlite(':memory:', { workers: ${JSON.stringify(workers)} })]));
      const cluster = createCluster({ shards, entities: [Person] });
      await cluster.createSchema();
      await cluster.transaction((session) => session.add(new Person({ id: 1, tenant: 1, name: 'x' })));
      await cluster.session({ tenant: 1 }).all(select(Person));
      const routed = await seen();
      const rows = await cluster.session().one(select(count()).from(Person));
      console.log(JSON.stringify([routed, await seen(), rows]));
      await cluster.close();`);
    const [routed, fanOut, rows] = JSON.parse(output);
    t.deepEqual([routed > 0, fanOut > 0, fanOut <= availableParallelism(), rows], [afterRouted, afterFanOut, true, 1]);
  });
}

everywhere('close rolls back open sessions and streams, and lets the process end', async (t, open) => {
  const { databases, read, cluster, session } = await openPeople(open);
  const output = await runScript(`${PERSON_SOURCE}
    const cluster = createCluster({ shards: ${shardsSource(databases)}, entities: [Person], chooser: listChooser(${JSON.stringify(KEYS)}) });
    const session = cluster.session();
    session.add(...[1, 2, 3].map((tenant) => new Person({ id: 9, tenant, name: 'never' })));
    await session.flush();
    await cluster.session().stream(select(Person).orderBy(Person.c.id)).next();
    await cluster.close();
    console.log('closed');`);
  t.deepEqual([output, await read(select(count()).from(Person))], ['closed', [6]]);
  await cluster.close();
  await refuses(t, SessionStateError, () => session.all(select(Person)), /closed/);
});

testOn(
  { postgres: [['postgres'], ['postgres'], ['postgres']] },
  'schemas of one database share a pool',
  async (t, open) => {
    const { databases } = await open([Person]);
    const url = databases.a.address.replace('application_name=', 'application_name=shared_');
    const shards = Object.fromEntries(
      Object.entries(databases).map(([id, { schema }]) => [id, postgres(url, { schema, poolSize: 1 })]),
    );
    const cluster = createCluster({ shards, entities: [Person], chooser: listChooser(KEYS), commit: 'atomic' });
    t.teardown(() => cluster.close());
    await cluster.transaction((session) => session.add(...people()));
    await Promise.all(
      [1, 2, 3, 4].map(() =>
        cluster.transaction((session) => session.execute(update(Person).set({ pay: P.pay.plus(1) }))),
      ),
    );
    t.is(await cluster.session().one(select(sum(P.pay))), '24.00');
    // One for statements, and one for the cluster's own checks.
    t.deepEqual(
      await databases.a.raw(
        `select count(*)::int from pg_stat_activity where application_name = 'shared_${databases.a.schema}'`,
      ),
      [[2]],
    );
  },
);

onSqlite('no more shards are asked at once than the concurrency allows', async (t, open) => {
  const { cluster } = await open([Person], { concurrency: 2 });
  let [running, most] = [0, 0];
  const onBegin = async () => {
    most = Math.max(most, ++running);
    await setTimeout(10);
    running--;
  };
  await cluster.transaction((session) => session.all(select(Person)), { onBegin });
  t.is(most, 2);
});

onSqlite('a statement event tells what was sent', async (t, open) => {
  const { session, events } = await open([Person]);
  await session.execute(insert(Person).values({ tenant: 2, id: 1, name: 'x' }));
  const { ms, ...event } = events.at(-1);
  t.deepEqual(
    [typeof ms, event],
    [
      'number',
      {
        shard: 'b',
        kind: 'insert',
        sql: 'INSERT INTO "people" ("id", "tenant", "name", "age", "pay") VALUES (?, ?, ?, ?, ?)',
        params: [1, 2, 'x', null, 0],
        rowCount: 1,
      },
    ],
  );
});

test.serial('a driver that is not installed names the command that installs it', async (t) => {
  const folder = mkdtempSync(join(tmpdir(), 'shardwise-bare-'));
  t.teardown(() => rmSync(folder, { recursive: true }));
  for (const name of ['dist', 'package.json']) cpSync(name, join(folder, name), { recursive: true });
  mkdirSync(join(folder, 'node_modules'));
  for (const name of ['big.js', 'p-map', 'quick-lru'])
    symlinkSync(resolve('node_modules', name), join(folder, 'node_modules', name), 'junction');
  const output = await runScript(
    `
    import { createCluster } from 'shardwise';
    for (const [name, address] of [['sqlite', 'a.db'], ['postgres', 'postgres://127.0.0.1/a'], ['mysql', 'mysql://127.0.0.1/a']]) {
      const engine = (await import('shardwise/' + name))[name](address);
      try { createCluster({ shards: { a: engine }, entities: [] }); } catch (error) { console.log(error.code, error.message.split(': ').pop()); }
    }`,
    { cwd: folder, env: { NODE_PATH: '' } },
  );
  t.deepEqual(
    output.split('\n'),
    ['better-sqlite3', 'pg', 'mysql2'].map((name) => `DRIVER_MISSING npm install ${name}`),
  );
});

function scratchFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'shardwise-drivers-'));
  t.teardown(() => rmSync(folder, { recursive: true }));
  return folder;
}

test.serial('an SQLite path that cannot be used says what is wrong with it', async (t) => {
  await refuses(t, MappingError, () => sqlite(undefined), /got undefined.*environment variable/);
  for (const url of ['file:a.db', 'sqlite:///a.db', 'postgres://me:secret@127.0.0.1/a']) {
    const { message } = await refuses(t, MappingError, () => sqlite(url), /got a URL/);
    t.notRegex(message, /secret/);
  }
  const folder = scratchFolder(t);
  for (const [path, remedy] of [
    [join(folder, 'data/a.db'), `Create the folder ${join(folder, 'data')},`],
    [folder, `Check that ${folder} is a sound SQLite file`],
  ]) {
    const cluster = createCluster({ shards: { a: sqlite(path) }, entities: [Person] });
    await refuses(
      t,
      ShardUnavailableError,
      () => cluster.createSchema(),
      (text) => text.includes(remedy),
    );
    await cluster.close();
  }
});

test.serial('a writer that waits in vain is told to look for a session left open', async (t) => {
  const cluster = createCluster({ shards: { a: sqlite(':memory:', { lockTimeoutMs: 20 }) }, entities: [Person] });
  t.teardown(() => cluster.close());
  await cluster.createSchema();
  const write = (session) => session.execute(insert(Person).values({ tenant: 1, id: 1, name: 'x' }));
  await write(cluster.session());
  await refuses(t, TimeoutError, () => cluster.transaction(write, { retries: 0 }), /committed or closed/);
});

test.serial("in an application's bundle it works without threads, or says to mark it external", async (t) => {
  const cwd = scratchFolder(t);
  symlinkSync(resolve('node_modules'), join(cwd, 'node_modules'), 'junction');
  writeFileSync(join(cwd, 'worker.js'), "throw new Error('This is the application\\'s own worker.');");
  const input = join(cwd, 'app.mjs');
  writeFileSync(
    input,
    `${PERSON_SOURCE}
    import { sqlite } from 'shardwise/sqlite';
    export async function main(workers) {
      const cluster = createCluster({ shards: { a: sqlite(':memory:', { workers }), b: sqlite(':memory:') }, entities: [Person] });
      await cluster.createSchema();
      return cluster.transaction((session) => session.one(select(count()).from(Person))).finally(() => cluster.close());
    }`,
  );
  const alias = { 'shardwise/sqlite': resolve('dist/sqlite.js'), shardwise: resolve('dist/index.js') };
  const bundle = (file, format, define = {}) =>
    build({
      input,
      platform: 'node',
      external: ['jiti'],
      resolve: { alias },
      transform: { define },
      output: { file: join(cwd, file), format, codeSplitting: false },
    });
  const run = (file, workers) =>
    runScript(`console.log(await (await import('./${file}')).main(${workers}).catch((error) => error.message))`, {
      cwd,
    });
  await bundle('out.mjs', 'esm');
  t.is(await run('out.mjs', "'auto'"), '0');
  t.regex(await run('out.mjs', true), /workers.*Mark shardwise as external/);
  // As esbuild does, which leaves import.meta empty in CommonJS.
  await bundle('out.cjs', 'cjs', { 'import.meta.url': 'undefined' });
  t.regex(await run('out.cjs', "'auto'"), /CommonJS bundle. Mark shardwise as external/);
});
