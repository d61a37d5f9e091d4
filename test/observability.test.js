import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { count, hashChooser, select, update } from 'shardwise';
import { runScript } from './support/child.js';
import { onSqlite, SETUPS, testOn } from './support/clusters.js';
import { openPeople, Person } from './support/models.js';
import { startProxy } from './support/proxy.js';

onSqlite('statement events also go to a diagnostics channel', async (t, open) => {
  const { reopen } = await openPeople(open);
  const heard = [];
  const listener = (event) => event.kind === 'select' && heard.push([event.shard, event.rowCount]);
  subscribe('shardwise:statement', listener);
  t.teardown(() => unsubscribe('shardwise:statement', listener));
  await reopen().session({ tenant: 2 }).all(select(Person));
  t.deepEqual(heard, [['b', 2]]);
});

onSqlite("each statement is a span under the caller's, without its values", async (t) => {
  const output = await runScript(`
    import { AsyncLocalStorage } from 'node:async_hooks';
    import { context, ROOT_CONTEXT, trace } from '@opentelemetry/api';
    import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
    import { createCluster, insert } from 'shardwise';
    import { sqlite } from 'shardwise/sqlite';
    import { Person } from './test/support/models.js';
    const cluster = createCluster({ shards: { a: sqlite(':memory:') }, entities: [Person] });
    await cluster.createSchema();
    const [exporter, storage] = [new InMemorySpanExporter(), new AsyncLocalStorage()];
    trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
    context.setGlobalContextManager({ active: () => storage.getStore() ?? ROOT_CONTEXT, with: (own, work, self, ...args) => storage.run(own, () => work.call(self, ...args)) });
    const row = { id: 1, tenant: 1, name: 'secret' };
    const parent = await trace.getTracer('app').startActiveSpan('request', async (span) => {
      await cluster.transaction((session) => session.execute(insert(Person).values([row, row]))).catch(() => {});
      return span.spanContext().spanId;
    });
    const spans = exporter.getFinishedSpans().filter(({ name }) => !name.startsWith('internal'));
    console.log(JSON.stringify(spans.map((span) => [span.name, span.parentSpanContext.spanId === parent, span.status, span.attributes])));
    await cluster.close();`);
  const spans = JSON.parse(output);
  t.deepEqual(
    spans.map(([name, isChild, { code }]) => [name, isChild, code]),
    [
      ['transaction a', true, 0],
      ['insert a', true, 2],
      ['transaction a', true, 0],
    ],
  );
  t.like(spans[1][3], { 'db.system.name': 'sqlite', 'shardwise.shard': 'a', 'error.type': 'UniqueViolationError' });
  t.false(output.includes('secret'));
});

testOn(
  { mixed: SETUPS.mixed },
  'health gives reachability and pool figures, and status marks a shard that is down',
  async (t, open) => {
    const { databases, shards, reopen } = await openPeople(open);
    const proxy = await startProxy(databases.c.address);
    t.teardown(() => proxy.stop());
    const cluster = reopen({
      shards: { ...shards, b: databases.b.engine({ poolSize: 1 }), c: databases.c.engine({}, proxy.url) },
    });
    const writer = cluster.session({ tenant: 2 });
    await writer.execute(update(Person).set({ age: 1 }));
    const waiting = cluster.session({ tenant: 2 }).one(select(count()).from(Person));
    await cluster.health();
    const well = await cluster.health();
    t.deepEqual(
      [well.ok, well.shards.map(({ pool }) => Object.values(pool).join())],
      [true, ['1,0,0', '1,1,1', '10,0,0']],
    );
    await Promise.all([writer.rollback(), waiting]);
    proxy.goDown();
    const {
      ok,
      shards: [a, , c],
    } = await cluster.health();
    t.deepEqual([ok, a.reachable, c.reachable, c.error.code], [false, true, false, 'SHARD_UNAVAILABLE']);
    t.deepEqual(
      (await cluster.status()).shards.map(({ state }) => state),
      ['member', 'member', 'unreachable'],
    );
    t.like((await reopen({ shards: { ...shards, a: shards.b, b: shards.a } }).health()).shards[0], {
      ok: false,
      reachable: true,
    });
  },
);

onSqlite('health finds a wrong configuration in a process that has done no work', async (t, open) => {
  const options = { chooser: hashChooser(), leaseMs: 30 };
  const [{ cluster, shards, reopen }, other] = [await open([Person], options), await open([Person], options)];
  const foreign = await reopen({ shards: { ...shards, b: other.shards.b } }).health();
  t.deepEqual([foreign.ok, foreign.shards.map(({ ok }) => ok)], [false, [true, false, true]]);
  const without = () => reopen({ shards: { a: shards.a, b: shards.b } }).health();
  t.regex((await without()).shards[0].error.message, /has a shard 'c'/);
  await cluster.drain('c');
  t.true((await without()).ok);
  t.true((await reopen({ shards: { ...shards, c: other.shards.c } }).health()).ok);
});
