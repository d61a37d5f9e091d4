import assert from 'node:assert/strict';
import fc from 'fast-check';
import { select, toSql } from 'shardwise';
import { outcomeOf, Tally } from './random/compare.js';
import { cases, checkSettings, choices, Dice } from './random/dice.js';
import { Account, ENTITIES, fill, Item, Order, randomRows } from './random/model.js';
import { Generator } from './random/statements.js';
import { randomWrite } from './random/writes.js';
import { openCluster, testOn } from './support/clusters.js';

const TENANT = 1;

function ownedBy(rows, isWanted) {
  const orders = rows.get(Order).filter(({ tenant }) => isWanted(tenant));
  const items = rows.get(Item).filter(({ orderId }) => orders.some(({ id }) => id === orderId));
  return new Map([
    ...rows,
    [Account, rows.get(Account).filter(({ tenant }) => isWanted(tenant))],
    [Order, orders],
    [Item, items],
  ]);
}

async function contents(session) {
  const rows = new Map();
  for (const entity of ENTITIES) rows.set(entity, await session.all(select({ ...entity.c }).orderBy(entity.c.id)));
  return rows;
}

const SETUPS = {
  'one SQLite': [['sqlite']],
  'SQLite home, PostgreSQL tenants': [['sqlite'], ['postgres']],
  'PostgreSQL home, MariaDB tenants': [['postgres'], ['mysql']],
};

testOn(
  SETUPS,
  'a tenant on a shared shard reads and changes what it would in a database of its own',
  async (t, open, name) => {
    t.timeout(3_600_000);
    const alone = await openCluster(t, [['sqlite']], ENTITIES);
    const { cluster } = await open(ENTITIES, { chooser: { shardForKey: (_key, { shards }) => shards.at(-1) } });
    const tally = new Tally();
    const property = fc.asyncProperty(
      choices(500),
      fc.array(choices(400), { minLength: 40, maxLength: 40 }),
      async (data, statements) => {
        const rows = randomRows(new Dice(data));
        // More of the rows are the tenant's, so that its statements have something to find.
        for (const row of [...rows.get(Account), ...rows.get(Order)])
          row.tenant = row.tenant % 2 === 1 ? TENANT : row.tenant;
        await fill(cluster, rows);
        await fill(
          alone.cluster,
          ownedBy(rows, (tenant) => tenant === TENANT),
        );
        const others = async () => ownedBy(await contents(cluster.session()), (tenant) => tenant !== TENANT);
        const before = await others();
        for (const [i, numbers] of statements.entries()) {
          const dice = new Dice(numbers);
          const built = await outcomeOf(() =>
            i % 5 === 4 ? { statement: randomWrite(dice, 2) } : new Generator(dice).query({ isTop: true }),
          );
          const { statement, isOrdered } = built.rows ?? {};
          const run = async (session) => {
            const { rowCount, rows: found } = await session.execute(statement);
            return statement.kind === 'select' ? found : [rowCount];
          };
          const expected = built.error ? built : await outcomeOf(() => alone.cluster.transaction(run));
          const actual = expected.error ?? (await outcomeOf(() => cluster.transaction(run, { tenant: TENANT })));
          await tally.check(expected, actual, isOrdered, () => toSql(statement, alone.shards.a).sql);
        }
        assert.deepEqual(await contents(cluster.session({ tenant: TENANT })), await contents(alone.cluster.session()));
        assert.deepEqual(await others(), before);
      },
    );
    await fc.assert(property, checkSettings(cases(15), name.length));
    t.log(String(tally));
    t.true(tally.refused === 0 && tally.nonEmpty > tally.total / 3, String(tally));
  },
);
