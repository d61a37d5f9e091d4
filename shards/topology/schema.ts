import type { Catalog } from '../../lib/mapping/catalog.js';
import type { Table } from '../../lib/sql/table.js';
import { writeEntries } from '../directory.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import { adopt } from './adoption.js';
import { checkNewShard, completeJoins } from './joining.js';
import type { Layout } from './layout.js';
import { MIGRATIONS, ownTablesOf } from './own-tables.js';
import { changeMap } from './publishing.js';
import { checkRecord, noRecord, readRecord, writeRecord } from './records.js';
import { createMissing, runDdl, withSchemaLock } from './schema-lock.js';
import { type ShardMap, withMembers } from './shard-map.js';
import type { Topology } from './topology.js';

export function tablesOn(catalog: Catalog, isHome: boolean): Table[] {
  return catalog.tables.filter((table) => isHome || table.placement.kind !== 'home');
}

/** Checks every database before any is changed. Gives the layout of the newest map that they record, and those that record none. */
export async function survey(topology: Topology): Promise<{ layout: Layout | undefined; blank: Shard[] }> {
  let known: ShardMap | undefined;
  const blank: Shard[] = [];
  for (const shard of topology.shards.values()) {
    const record = await topology.readRecord(shard);
    if (!record) blank.push(shard);
    else {
      checkRecord(shard, record, known?.cluster);
      if (!known || record.map.version > known.version) known = record.map;
    }
  }
  const layout = known && topology.checkMap(known);
  // Another process may have been setting the cluster up while we looked.
  for (const shard of blank)
    if (layout?.recordOf(shard.id)?.joined && !(await topology.readRecord(shard))) throw noRecord(shard.id);
  return { layout, blank };
}

/**
 * Creates the tables that are missing, and lets new shards join. The home shard's record comes first and is completed
 * last, so that the work can be run again after a crash, and by several processes at once.
 */
export async function createSchema(
  runtime: Runtime,
  needsEntities: (shard: Shard) => boolean = () => true,
): Promise<void> {
  const { topology, catalog } = runtime;
  const { layout, blank } = await survey(topology);
  if (layout) for (const shard of blank) await checkNewShard(runtime, layout, shard);
  const home = layout?.home ?? topology.defaultHome;
  const first = blank.includes(home) ? await adopt(runtime, home) : undefined;
  let hasHistory = false;
  for (const shard of new Set([home, ...topology.shards.values()])) {
    await withSchemaLock(shard, async (run, tables) => {
      hasHistory ||= shard === home && tables.has(MIGRATIONS.name);
      const entities = needsEntities(shard) ? tablesOn(catalog, shard === home) : [];
      await createMissing(
        shard,
        run,
        [...entities, ...(hasHistory ? [MIGRATIONS] : []), ...ownTablesOf(shard === home)],
        tables,
      );
      if (shard !== home || !first || (await readRecord(home, run, true))) return;
      await writeEntries((node) => run(home.prepare(node, 'internal')), first.entries, []);
      await writeRecord(home, run, first.map);
    });
  }
  const planned = await changeMap(home, (stored) => withMembers(stored, [...topology.shards.keys()]));
  for (const shard of blank.filter((own) => own !== home)) {
    await withSchemaLock(shard, async (run) => {
      const record = await readRecord(shard, run, true);
      if (record) checkRecord(shard, record, planned.cluster);
      else await writeRecord(shard, run, planned);
    });
  }
  topology.adopt(await completeJoins(runtime, home, planned));
  for (const shard of topology.shards.values()) await topology.refresh(shard);
}

/** Drops the entities' tables and the cluster's own on every configured shard, whatever they record. */
export async function dropSchema(topology: Topology, catalog: Catalog): Promise<void> {
  const names = [...catalog.tables.toReversed(), MIGRATIONS, ...ownTablesOf(true)].map((table) => table.name);
  topology.forget();
  for (const shard of topology.shards.values()) {
    await shard.detectDialect();
    await withSchemaLock(shard, (run, tables) =>
      runDdl(run, shard.dialect.schema.dropTables(names.filter((name) => tables.has(name.toLowerCase())))),
    );
  }
}
