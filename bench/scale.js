// Costs that should not grow, or grow only in step. Each gives a ratio and the most that it should be.

import { execFileSync } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { setImmediate } from 'node:timers/promises';
import { avg, count, select, sum } from 'shardwise';
import { sqliteFor } from './contenders/connections.js';
import { withShards } from './databases.js';
import { compare, heapInUse, inTurn, summarize } from './measure.js';
import { fillUsers, TENANTS, User } from './model.js';

const { id, tenant, age, score, name } = User.c;
const many = (length, kind) => Array(length).fill(kind);
const ratioOf = (title, { base, other }, most) => ({
  title,
  ms: [other.ms, base.ms],
  spread: Math.max(base.spread, other.spread),
  value: other.ms / base.ms,
  most,
});

async function filled(open, rows, options) {
  const cluster = await open(options);
  await fillUsers(cluster, rows);
  return cluster;
}

/** The reads of `routing` without the framework, which shows what 256 open files cost by themselves. */
async function withDriver(databases, cluster) {
  const statements = databases.map((database) =>
    sqliteFor(database).prepare('select * from users where tenant = ? and id = ?'),
  );
  const owners = await inTurn(TENANTS, async (key) => statements[(await cluster.locate(key)).slice(1)]);
  return { run: () => inTurn(2000, (i) => owners[(i + 1) % TENANTS].get((i + 1) % TENANTS, i + 1).name) };
}

const routing = (rounds) =>
  withShards(['sqlite'], (one) =>
    withShards(many(256, 'sqlite'), async (wide) => {
      let threads = 0;
      const onWorker = () => threads++;
      process.on('worker', onWorker);
      const clusters = [await filled(one.open, 10_000), await filled(wide.open, 10_000)];
      const reading = (idOf) =>
        clusters.map((cluster) => ({
          run: () =>
            inTurn(
              2000,
              async (i) =>
                (await cluster.session().first(select(User).where(tenant.eq(idOf(i) % TENANTS), id.eq(idOf(i))))).name,
            ),
        }));
      const time = ([base, other]) => compare({ base, other }, { rounds: rounds * 3, warmUps: 3 });
      const ofOneTenant = await time(reading((i) => 7 + (i % 10) * TENANTS));
      const ofAll = await time(reading((i) => i + 1));
      const raw = await time([
        await withDriver(one.databases, clusters[0]),
        await withDriver(wide.databases, clusters[1]),
      ]);
      await clusters[1].session().one(select(count()).from(User));
      process.off('worker', onWorker);
      return [
        ratioOf('routed reads of one tenant on 256 shards, against one shard', ofOneTenant, 1.1),
        ratioOf('routed reads spread over all 256, against one shard', ofAll, 1.1),
        ratioOf('the same with the raw driver', raw),
        { title: 'threads for 256 SQLite shards', value: threads, most: availableParallelism() },
      ];
    }),
  );

const fanOut = (rounds) =>
  withShards(many(8, 'postgres'), async ({ open, tidy }) => {
    await filled(open, 10_000);
    await tidy();
    const cluster = await open({ delayMs: 5 });
    const read = (condition) => ({
      run: () => inTurn(10, () => cluster.session().all(select(name).where(id.eq(7), ...condition))),
    });
    return [
      ratioOf(
        'a fan-out to 8 shards behind 5 ms, against one',
        await compare({ base: read([tenant.eq(7)]), other: read([]) }, { rounds, warmUps: 2 }),
        1.5,
      ),
    ];
  });

const workers = (rounds) =>
  withShards(many(4, 'sqlite'), async ({ open }) => {
    const inline = await filled(open, 200_000, { engine: { workers: false } });
    const grouped = select({ age, n: count(), total: sum(id), mean: avg(score) })
      .groupBy(age)
      .orderBy(age);
    const [base, other] = [inline, await open()].map((cluster) => ({ run: () => cluster.session().all(grouped) }));
    return [
      ratioOf(
        'a grouped scan of 4 SQLite shards with workers, against without',
        await compare({ base, other }, { rounds, warmUps: 2 }),
        1 / 1.4,
      ),
    ];
  });

const autoflush = (rounds) =>
  withShards(['sqlite'], async ({ open }) => {
    const cluster = await filled(open, 100_000);
    const sessions = [cluster.session(), cluster.session()];
    await sessions[1].all(select(User));
    const [base, other] = sessions.map((session) => ({
      run: () => inTurn(2000, (i) => session.one(select(name).where(id.eq(i + 1)))),
    }));
    return [
      ratioOf(
        'a query beside 100,000 clean objects, against none',
        await compare({ base, other }, { rounds: rounds * 3, warmUps: 3 }),
        1.1,
      ),
    ];
  });

const growth = (rounds) =>
  withShards(many(4, 'sqlite'), async ({ open }) => {
    const cluster = await filled(open, 200_000);
    const load = (rows) => cluster.session().all(select(User).where(id.lte(rows)).orderBy(id));
    const sizes = [20_000, 200_000];
    const [base, other] = sizes.map((rows) => ({
      before: () => globalThis.gc(),
      run: () => load(rows),
      after: (users) => users.length === rows,
    }));
    const heldBy = async (rows) => {
      // The frames of the last load hold its objects until the event loop has turned.
      await setImmediate();
      const before = heapInUse();
      const users = await load(rows);
      return ((heapInUse() - before) * users.length) / rows;
    };
    const times = await compare({ base, other }, { rounds });
    return [
      ratioOf('the time to load ten times the rows', times, 12),
      {
        title: 'the memory for ten times the rows',
        value: (await heldBy(sizes[1])) / (await heldBy(sizes[0])),
        most: 12,
      },
    ];
  });

function importing(rounds) {
  const source = "const start = performance.now(); await import('shardwise'); console.log(performance.now() - start);";
  const once = () =>
    Number(
      execFileSync(process.execPath, ['--input-type=module', '-e', source], { cwd: new URL('.', import.meta.url) }),
    );
  const { ms, spread } = summarize(Array.from({ length: rounds * 3 }, once));
  return [{ title: 'milliseconds to import the package', value: ms, spread, most: 50 }];
}

export async function* scale({ rounds, engines, wants }) {
  const cases = { routing, ...(engines.includes('postgres') && { fanOut }), workers, autoflush, growth, importing };
  for (const [own, measure] of Object.entries(cases)) if (wants(own)) yield* await measure(rounds);
}
