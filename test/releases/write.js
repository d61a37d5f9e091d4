// Stores small clusters as SQL text, for every later release to open: node test/releases/write.js <new folder>
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { createCluster } from 'shardwise';
import { newDatabase } from '../support/databases.js';
import { Account, CHOOSERS, ENTITIES, MIGRATIONS, Plan, Sample, Setting, TENANTS, VALUES } from './model.js';

function dump(path) {
  const database = new Sqlite(path);
  const lines = [];
  for (const { type, name, sql } of database.prepare('select * from sqlite_master where sql is not null').all()) {
    if (!name.startsWith('sqlite_')) lines.push(`${sql};`);
    if (type !== 'table') continue;
    const cells = database.pragma(`table_info("${name}")`).map((column) => `quote("${column.name}")`);
    for (const row of database.prepare(`select ${cells} from "${name}"`).raw().all())
      lines.push(`INSERT INTO "${name}" VALUES (${row.join(', ')});`);
  }
  database.close();
  return `${lines.join('\n')}\n`;
}

const [folder] = process.argv.slice(2);
// It fails for a folder that exists: what a release has written is never written again.
mkdirSync(folder);
for (const [name, chooser] of Object.entries(CHOOSERS)) {
  const databases = { a: await newDatabase('sqlite'), b: await newDatabase('sqlite') };
  const shards = { a: databases.a.engine(), b: databases.b.engine() };
  const cluster = createCluster({ shards, entities: ENTITIES, chooser: chooser(), leaseMs: 50 });
  await cluster.createSchema();
  await cluster.migrate(MIGRATIONS);
  await cluster.transaction((session) => {
    session.add(new Plan({ code: 'free' }), new Setting({ name: 'theme', value: 'dark' }));
    for (const tenant of TENANTS) session.add(new Account({ tenant, plan: 'free', samples: [new Sample(VALUES)] }));
  });
  if (name === 'moved') await cluster.moveKey('acme', 'b');
  await cluster.close();
  for (const [id, { address, drop }] of Object.entries(databases)) {
    writeFileSync(join(folder, `${name}-${id}.sql`), dump(address));
    await drop();
  }
}
