import assert from 'node:assert/strict';
import fc from 'fast-check';
import { hashChooser, select, toSql } from 'shardwise';
import { outcomeOf } from './random/compare.js';
import { cases, checkSettings, choices, Dice } from './random/dice.js';
import { ENTITIES, fill, Order, randomRows } from './random/model.js';
import { randomWrite } from './random/writes.js';
import { openCluster, SETUPS, testOn } from './support/clusters.js';

const rowsOf = (session, entity) => session.all(select({ ...entity.c }).orderBy(entity.c.id));

for (const [offset, synchronize] of ['auto', 'evaluate', 'fetch'].entries()) {
  testOn(
    {
      sqlite: SETUPS.sqlite,
      mixed: SETUPS.mixed,
      postgres: SETUPS.postgres,
      ...(SETUPS.mssql ? { mssql: SETUPS.mssql } : {}),
    },
    `after random bulk writes with ${synchronize}, each loaded object equals its row, and the rows those of one database`,
    async (t, open) => {
      t.timeout(3_600_000);
      const single = await openCluster(t, [['sqlite']], ENTITIES);
      const { cluster } = await open(ENTITIES, { chooser: hashChooser() });
      let matched = 0;
      const property = fc.asyncProperty(
        choices(500),
        fc.array(choices(150), { minLength: 8, maxLength: 8 }),
        async (data, writes) => {
          const dice = new Dice(data);
          const rows = randomRows(dice);
          for (const each of [single.cluster, cluster]) await fill(each, rows);
          const [session, reference] = [cluster.session(), single.cluster.session()];
          try {
            const loaded = [];
            for (const entity of ENTITIES)
              loaded.push(...(await session.all(select(entity).where(entity.c.id.mod(dice.int(1, 3)).eq(0)))));
            for (const numbers of writes) {
              const [{ id, tenant } = {}] = rows.get(Order).slice(-1);
              const statement = randomWrite(
                new Dice(numbers),
                synchronize === 'evaluate' ? 0 : 2,
                id && { id, tenant },
              );
              const expected = await outcomeOf(() => reference.savepoint(() => reference.execute(statement)));
              if (expected.error) continue;
              const { rowCount } = await session.execute(statement, { synchronize });
              const describe = await outcomeOf(() => JSON.stringify(toSql(statement, single.shards.a).sql));
              assert.equal(rowCount, expected.rows.rowCount, describe.rows);
              matched += rowCount;
              for (const entity of ENTITIES) {
                const stored = await rowsOf(session, entity);
                assert.deepEqual([describe.rows, stored], [describe.rows, await rowsOf(reference, entity)]);
                for (const object of loaded.filter(
                  (one) => one instanceof entity && (one.id !== id || entity !== Order || session.has(one)),
                )) {
                  assert.deepEqual(
                    [describe.rows, session.has(object) ? { ...object } : undefined],
                    [describe.rows, stored.find((row) => row.id === object.id)],
                  );
                }
              }
            }
          } finally {
            await Promise.all([session.close(), reference.close()]);
          }
        },
      );
      await fc.assert(property, checkSettings(cases(25), offset));
      t.true(matched > 50);
    },
  );
}
