// What each way of keeping loaded objects right costs a bulk write.
import assert from 'node:assert/strict';
import { deleteFrom, inspect, select, update } from 'shardwise';
import { withShards } from './databases.js';
import { compare, heapInUse } from './measure.js';
import { fillUsers, User } from './model.js';

const { id, score } = User.c;
const KINDS = { sqlite: ['sqlite'], postgres: ['postgres'], mysql: ['mysql'], mixed: ['sqlite', 'postgres', 'mysql'] };
const cross = (axes) =>
  Object.entries(axes).reduce(
    (points, [name, values]) => points.flatMap((point) => values.map((value) => ({ ...point, [name]: value }))),
    [{}],
  );

/** Each axis is swept while the others stay near the middle. `full` takes every combination, which needs hours. */
function pointsFor(engine, full) {
  const delays = engine === 'sqlite' ? [0] : [0, 2];
  if (full)
    return cross({
      shards: [1, 4, 16],
      delayMs: delays,
      kind: ['update', 'delete'],
      loaded: [0, 100, 1000, 10_000, 100_000],
      matched: [0.001, 0.1, 1],
    });
  const middle = { shards: [4], delayMs: [0], kind: ['update'], loaded: [1000], matched: [0.1] };
  return [
    { loaded: [0, 100, 1000, 10_000], matched: [0.001, 0.1, 1] },
    { kind: ['delete'], loaded: [100, 10_000], matched: [0.001, 1] },
    { delayMs: delays.slice(1), loaded: [100, 10_000], matched: [0.001, 0.1] },
    { shards: engine === 'mixed' ? [16] : [1, 16] },
    { loaded: [100_000], matched: engine === 'sqlite' ? [0.001, 1] : [0.001] },
  ].flatMap((axes) => cross({ ...middle, ...axes }));
}

async function measurePoint(clusters, rows, { kind, loaded, matched }, rounds) {
  // Loaded rows are spread evenly over the table, and matched ones are its first.
  const condition = id.lte(Math.round(rows * matched));
  const statement =
    kind === 'update'
      ? update(User)
          .set({ score: score.plus(1) })
          .where(condition)
      : deleteFrom(User).where(condition);
  const loading = select(User).where(loaded === 0 ? id.lt(0) : id.mod(rows / loaded).eq(0));
  const sessions = new Map();
  for (const cluster of Object.values(clusters)) {
    const session = cluster.session();
    sessions.set(cluster, { session, objects: await session.all(loading) });
  }
  const way = (cluster, synchronize) => {
    const { session, objects } = sessions.get(cluster);
    const run = () => session.execute(statement, { synchronize });
    async function after({ rowCount }) {
      const shown = objects.filter((user) =>
        kind === 'update' ? user.score !== user.id / 8 : inspect(user).state === 'deleted',
      );
      if (synchronize !== false)
        assert.equal(shown.length, Math.floor((rowCount * loaded) / rows), `${synchronize} left objects wrong`);
      await session.rollback();
      return rowCount;
    }
    return { cluster, run, after };
  };
  const ways = {
    none: way(clusters.usual, false),
    evaluate: way(clusters.usual, 'evaluate'),
    returning: way(clusters.usual, 'fetch'),
    preselect: way(clusters.withoutReturning, 'fetch'),
    auto: way(clusters.usual, 'auto'),
  };
  const costs = {};
  for (const [name, { cluster, run, after }] of Object.entries(ways)) {
    const sent = [];
    const listener = (event) =>
      event.kind !== 'transaction' && !event.sql.includes('shardwise_meta') && sent.push(event);
    cluster.on('statement', listener);
    const heap = heapInUse();
    const result = await run();
    const megabytes = Math.max(0, process.memoryUsage().heapUsed - heap) / 1e6;
    cluster.off('statement', listener);
    await after(result);
    const fetched = sent.filter(({ kind: own, sql }) => own === 'select' || sql.includes('RETURNING'));
    costs[name] = {
      statements: sent.length,
      rowsFetched: fetched.reduce((sum, { rowCount }) => sum + rowCount, 0),
      megabytes,
    };
  }
  const times = await compare(ways, {
    rounds: rows * matched >= 10_000 ? Math.ceil(rounds / 2) + 1 : rounds * 3,
    warmUps: rows * matched >= 10_000 ? 0 : 3,
  });
  for (const { session } of sessions.values()) await session.close();
  for (const name of Object.keys(ways)) Object.assign(times[name], costs[name]);
  return { times, autoRatio: times.auto.ms / Math.min(times.returning.ms, times.preselect.ms) };
}

export async function* synchronization({ rounds, engines, full, wants }) {
  for (const engine of [...engines, ...(engines.length === 3 ? ['mixed'] : [])]) {
    const points = pointsFor(engine, full)
      .filter(({ kind }) => wants(kind))
      .map((point) => ({ ...point, rows: Math.max(10_000, point.loaded) }));
    for (const setup of new Set(points.map(({ shards, rows }) => `${shards} ${rows}`))) {
      const own = points.filter(({ shards, rows }) => `${shards} ${rows}` === setup);
      const [{ shards, rows }] = own;
      const kinds = Array.from({ length: shards }, (_, i) => KINDS[engine][i % KINDS[engine].length]);
      yield* await withShards(kinds, async ({ open, tidy }) => {
        await fillUsers(await open(), rows);
        const results = [];
        for (const delayMs of new Set(own.map((point) => point.delayMs))) {
          const clusters = {
            usual: await open({ delayMs }),
            withoutReturning: await open({ delayMs, engine: { returning: false } }),
          };
          for (const point of own.filter((candidate) => candidate.delayMs === delayMs)) {
            await tidy();
            results.push({ engine, ...point, ...(await measurePoint(clusters, rows, point, rounds)) });
          }
        }
        return results;
      });
    }
  }
}
