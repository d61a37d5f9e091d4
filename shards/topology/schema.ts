import type { Catalog } from '../../lib/mapping/catalog.js';
import { statementText } from '../../lib/schema/ddl.js';
import { columnOf, numbered, selectNode, tableFrom } from '../../lib/sql/nodes.js';
import type { Table } from '../../lib/sql/table.js';
import { ignore } from '../../lib/support.js';
import { BIGINT, isWhole } from '../../lib/values/types.js';
import { inOwnTransaction, readApart } from '../commit/transaction.js';
import { blockAbove } from '../ids.js';
import { preparedText, type Shard } from '../shard.js';
import { copyTables } from './copy-tables.js';
import { ownTablesOf } from './own-tables.js';
import { checkRecord, listTables, noRecord, type Run, readRecord, writeRecord } from './records.js';
import { firstMap, type ShardMap, withJoined, withMembers } from './shard-map.js';
import type { Topology } from './topology.js';

/** Runs `work` while no other process can change this shard's schema or record. */
export function withSchemaLock<T>(shard: Shard, work: (run: Run, tables: Set<string>) => Promise<T>): Promise<T> {
  return inOwnTransaction(shard, {}, async (transaction) => {
    const run: Run = (prepared) => transaction.run(shard, prepared);
    const { schema } = shard.dialect;
    try {
      for (const sql of schema.lock()) await run(preparedText(sql, 'internal'));
      const value = await work(run, await listTables(shard, run));
      // A lock that outlasts the transaction must not be given up before the record is committed.
      if (schema.unlock().length > 0) await run(preparedText(statementText('COMMIT'), 'transaction'));
      return value;
    } finally {
      for (const sql of schema.unlock()) await run(preparedText(sql, 'internal')).catch(ignore);
    }
  });
}

export async function runDdl(run: Run, statements: readonly string[]): Promise<void> {
  for (const sql of statements) await run(preparedText(statementText(sql), 'ddl'));
}

export function tablesOn(catalog: Catalog, isHome: boolean): Table[] {
  return catalog.tables.filter((table) => isHome || table.placement.kind !== 'home');
}

/** Databases that already hold rows keep their ids, and generated ones start above them all. */
async function firstFreeBlock(topology: Topology, catalog: Catalog): Promise<number> {
  const generated = catalog.mappers.flatMap((mapper) =>
    mapper.ownFields.filter((field) => field.spec.generated === 'cluster' && isWhole(field.type)),
  );
  let greatest = 0n;
  for (const shard of generated.length > 0 ? topology.shards.values() : []) {
    const run: Run = (prepared) => readApart(shard, prepared);
    const tables = await listTables(shard, run);
    for (const { table, column } of generated.filter((field) => tables.has(field.table.name.toLowerCase()))) {
      const from = tableFrom(table);
      const columns = numbered([
        { kind: 'aggregate', type: BIGINT, fn: 'max', args: [columnOf(from, column)], distinct: false },
      ]);
      const [[most]] = (await run(shard.prepare(selectNode({ columns, from }), 'internal'))).rows;
      if (most !== null && (most as bigint) > greatest) greatest = most as bigint;
    }
  }
  return blockAbove(greatest);
}

/** Checks every database before any is changed, and gives the newest map that they record. */
async function survey(topology: Topology): Promise<ShardMap | undefined> {
  let newest: ShardMap | undefined;
  const blank: Shard[] = [];
  for (const shard of topology.shards.values()) {
    const record = await topology.readRecord(shard);
    if (!record) blank.push(shard);
    else {
      checkRecord(shard, record, newest?.cluster);
      if (!newest || record.map.version > newest.version) newest = record.map;
    }
  }
  if (newest) topology.checkMap(newest);
  // Another process may have been setting the cluster up while we looked.
  for (const shard of blank)
    if (newest?.members.some(({ id, joined }) => id === shard.id && joined) && !(await topology.readRecord(shard)))
      throw noRecord(shard.id);
  return newest;
}

/**
 * Creates the tables that are missing, and lets new shards join. The home shard's record comes first and is completed
 * last, so that the work can be run again after a crash, and by several processes at once.
 */
export async function createSchema(topology: Topology, catalog: Catalog): Promise<void> {
  const known = await survey(topology);
  const ids = [...topology.shards.keys()];
  const home = (known && topology.shards.get(known.home)) ?? topology.defaultHome;
  const firstBlock = known?.firstBlock ?? (await firstFreeBlock(topology, catalog));
  const createMissing = (shard: Shard, run: Run, tables: ReadonlySet<string>) => {
    const wanted = [...tablesOn(catalog, shard === home), ...ownTablesOf(shard === home)];
    return runDdl(
      run,
      shard.dialect.schema.createTables(wanted.filter((table) => !tables.has(table.name.toLowerCase()))),
    );
  };
  const updateRecord = (
    shard: Shard,
    change: (stored: ShardMap | undefined) => ShardMap,
    before?: (run: Run, tables: Set<string>, isNew: boolean) => Promise<void>,
  ) =>
    withSchemaLock(shard, async (run, tables) => {
      const record = await readRecord(shard, run, tables);
      const map = change(record?.map);
      if (record) checkRecord(shard, record, map.cluster);
      await before?.(run, tables, !record);
      if (!record || map.version > record.map.version) await writeRecord(shard, run, map);
      return map;
    });

  const planned = await updateRecord(
    home,
    (stored) => withMembers(stored ?? firstMap(ids, home.id, topology.chooser, firstBlock), ids),
    (run, tables) => createMissing(home, run, tables),
  );
  const others = [...topology.shards.values()].filter((shard) => shard !== home);
  for (const shard of others) {
    await updateRecord(
      shard,
      () => planned,
      async (run, tables, isNew) => {
        await createMissing(shard, run, tables);
        if (isNew) await copyReplicated(home, { shard, run }, catalog);
      },
    );
  }
  const complete = await updateRecord(home, (stored) => withJoined(stored ?? planned, ids));
  if (complete.version > planned.version) for (const shard of others) await updateRecord(shard, () => complete);
  topology.adopt(complete, [...topology.shards.values()]);
}

/** A table that already holds rows is left as it is: nothing that a user put there is overwritten. */
async function copyReplicated(home: Shard, target: { shard: Shard; run: Run }, catalog: Catalog): Promise<void> {
  const empty: Table[] = [];
  for (const table of catalog.tables.filter(({ placement }) => placement.kind === 'replicated')) {
    const from = tableFrom(table);
    const { rows } = await target.run(
      target.shard.prepare(
        selectNode({ columns: numbered([columnOf(from, table.primaryKey[0])]), from, limit: 1 }),
        'internal',
      ),
    );
    if (rows.length === 0) empty.push(table);
  }
  await copyTables({ shard: home, run: (prepared) => readApart(home, prepared) }, target, empty);
}

/** Drops the entities' tables and the cluster's own on every configured shard, whatever they record. */
export async function dropSchema(topology: Topology, catalog: Catalog): Promise<void> {
  const names = [...catalog.tables]
    .reverse()
    .concat(ownTablesOf(true))
    .map((table) => table.name);
  topology.forget();
  for (const shard of topology.shards.values()) {
    shard.dialect = await shard.driver.detectDialect().catch((error) => Promise.reject(shard.portable(error)));
    await withSchemaLock(shard, (run, tables) =>
      runDdl(run, shard.dialect.schema.dropTables(names.filter((name) => tables.has(name.toLowerCase())))),
    );
  }
}
