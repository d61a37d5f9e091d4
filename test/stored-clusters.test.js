import { readdirSync, readFileSync } from 'node:fs';
import test from 'ava';
import Sqlite from 'better-sqlite3';
import { inspect, select, selectinLoad } from 'shardwise';
import { Account, CHOOSERS, ENTITIES, MIGRATIONS, Plan, Sample, Setting, TENANTS, VALUES } from './releases/model.js';
import { openCluster, sorted } from './support/clusters.js';

/** The shard of each of TENANTS. */
const PLACES = { hash: 'bbabba', moved: 'bbbbba', directory: 'aababb' };

async function restore(t, release, name, afterwards = {}) {
  const db = await openCluster(t, [['sqlite'], ['sqlite']], ENTITIES, {
    create: false,
    chooser: CHOOSERS[name](),
    leaseMs: 50,
  });
  for (const [id, { address }] of Object.entries(db.databases)) {
    const script = readFileSync(`test/releases/${release}/${name}-${id}.sql`, 'utf8');
    new Sqlite(address).exec(`PRAGMA foreign_keys = OFF; BEGIN; ${script} ${afterwards[id] ?? ''}; COMMIT`).close();
  }
  return db;
}

const releases = readdirSync('test/releases').filter((name) => !name.endsWith('.js'));

for (const release of releases) {
  for (const [name, places] of Object.entries(PLACES)) {
    test(`the ${name} cluster of ${release} opens whole and routes each key to its rows`, async (t) => {
      const { cluster, sent } = await restore(t, release, name);
      for (const [i, tenant] of TENANTS.entries()) {
        const account = await cluster.session({ tenant }).one(select(Account).options(selectinLoad(Account.c.samples)));
        t.like({ ...account.samples.at(0) }, VALUES);
        t.deepEqual(sent(), Array(2).fill(`${places[i]} select`));
      }
      t.is((await cluster.session().get(Setting, 'theme')).value, 'dark');
      t.deepEqual((await cluster.verify()).problems, []);
    });

    test(`the ${name} cluster of ${release} takes new rows, keeps its history, and moves a key`, async (t) => {
      const { cluster } = await restore(t, release, name);
      await cluster.createSchema();
      // Running the first migration again would fail, since its view is there.
      await cluster.migrate([...MIGRATIONS, { name: 'second', steps: [{ op: 'sql', sql: 'drop view all_plans' }] }]);
      const added = TENANTS.map((tenant) => new Account({ tenant, plan: 'paid' }));
      await cluster.transaction((session) => session.add(new Plan({ code: 'paid' }), ...added));
      t.is(added.map((account) => inspect(account).identityToken).join(''), places);
      await cluster.moveKey('7', places[1] === 'a' ? 'b' : 'a');
      const session = cluster.session();
      t.is(new Set(await session.all(select(Account.c.id))).size, TENANTS.length * 2);
      t.deepEqual(sorted(await session.all(select(Account.c.tenant).join(Sample))), sorted(TENANTS));
    });
  }

  test(`recovery reads the commit records of ${release}`, async (t) => {
    const { cluster } = await restore(t, release, 'hash', { b: 'DELETE FROM shardwise_commits' });
    t.like((await cluster.recover()).partial, [{ committed: ['a'], uncommitted: ['b'] }]);
  });
}
