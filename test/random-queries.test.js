import fc from 'fast-check';
import { hashChooser, rangeChooser, toSql } from 'shardwise';
import { pauseMove } from './moves/pausing.js';
import { comparable, outcomeOf, Tally } from './random/compare.js';
import { cases, checkSettings, choices, Dice, seed } from './random/dice.js';
import { ENTITIES, fill, randomRows } from './random/model.js';
import { Generator } from './random/statements.js';
import { openCluster, testOn } from './support/clusters.js';

const STATEMENTS_PER_DATA_SET = 100;

const CLUSTERS = {
  'four SQLite shards by range': {
    share: 0.3,
    setup: [['sqlite'], ['sqlite'], ['sqlite'], ['sqlite']],
    chooser: rangeChooser([
      { shard: 'a', to: 2 },
      { shard: 'b', from: 2, to: 4 },
      { shard: 'c', from: 4, to: 7 },
      { shard: 'd', from: 7 },
    ]),
  },
  'mixed, in the middle of a move': {
    share: 0.1,
    setup: [['postgres'], ['sqlite'], ['mysql']],
    chooser: hashChooser(),
    moves: true,
  },
  'mixed by hash': { share: 0.3, setup: [['postgres'], ['sqlite'], ['mysql'], ['sqlite']], chooser: hashChooser() },
  'one PostgreSQL': { share: 0.15, setup: [['postgres']], chooser: hashChooser() },
  'one MariaDB': { share: 0.15, setup: [['mysql']], chooser: hashChooser() },
};

for (const [name, { share, setup, chooser, moves }] of Object.entries(CLUSTERS)) {
  testOn({ [name]: setup }, 'random statements give what one database gives', async (t, open) => {
    t.timeout(3_600_000);
    const single = await openCluster(t, [['sqlite']], ENTITIES);
    const sharded = await open(ENTITIES, { chooser, ...(moves && { leaseMs: 20 }) });
    const tally = new Tally();
    const dataSets = fc.sample(choices(500), {
      seed: seed + name.length,
      numRuns: Math.ceil((cases(4000) * share) / STATEMENTS_PER_DATA_SET),
    });
    for (const [i, numbers] of dataSets.entries()) {
      const rows = randomRows(new Dice(numbers));
      for (const { cluster, events } of [single, sharded]) {
        await fill(cluster, rows);
        events.length = 0;
      }
      const paused = moves && (await pauseHalfway(sharded.cluster, i));
      const property = fc.asyncProperty(choices(400), async (numbers) => {
        const dice = new Dice(numbers);
        const streams = dice.chance(0.15);
        const built = await outcomeOf(() => new Generator(dice).query({ isTop: true }));
        const { statement, isOrdered } = built.rows ?? {};
        const session = sharded.cluster.session();
        const expected = built.error ? built : await outcomeOf(() => single.cluster.session().all(statement));
        const actual =
          expected.error ?? (await outcomeOf(() => (streams ? streamed(session, statement) : session.all(statement))));
        await tally.check(expected, actual, isOrdered, async () => {
          const { sql, params } = toSql(statement, single.shards.a);
          const plan = await session.explain(statement).catch((error) => ({ text: error.message }));
          return `${sql}\n${comparable([params], true)}\n${plan.text}`;
        });
      });
      await fc
        .assert(property, checkSettings(STATEMENTS_PER_DATA_SET, i * 31 + name.length))
        .finally(() => paused?.finish?.());
    }
    t.log(String(tally));
    t.true(tally.refused < tally.total / 100, String(tally));
    t.true(tally.nonEmpty > tally.total / 3, String(tally));
  });
}

async function streamed(session, statement) {
  const rows = [];
  for await (const row of session.stream(statement)) rows.push(row);
  return rows;
}

/** Two shards then have some or all of tenant 1's rows. */
async function pauseHalfway(cluster, round) {
  const phase = ['comparing', 'switched', 'deleting', 'copying'][round % 4];
  const to = { a: 'b', b: 'c', c: 'a' }[await cluster.locate(1)];
  return pauseMove(
    (options) => cluster.moveKey(1, to, options),
    (progress) => progress.phase === phase && (progress.table || phase === 'switched'),
  );
}
