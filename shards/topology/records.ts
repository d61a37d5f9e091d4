import type { RawResult } from '../../lib/engines/engine.js';
import { DatabaseError, TopologyError } from '../../lib/errors.js';
import { columnOf, inList, numbered, selectNode, tableFrom } from '../../lib/sql/nodes.js';
import { type Prepared, preparedText, type Shard } from '../shard.js';
import { FORMAT_VERSION, META } from './own-tables.js';
import type { ShardMap } from './shard-map.js';

export type Run = (prepared: Prepared) => Promise<RawResult>;

/** What one database says about itself. */
export interface ShardRecord {
  readonly shard: string;
  readonly map: ShardMap;
}

export async function listTables(shard: Shard, run: Run): Promise<Set<string>> {
  const { rows } = await run(preparedText(shard.dialect.schema.listTables(), 'internal'));
  return new Set(rows.map(([name]) => String(name).toLowerCase()));
}

/** Undefined for a database that is no cluster's yet. Inside a transaction, pass `tables`, since a failed read would end it. */
export async function readRecord(
  shard: Shard,
  run: Run,
  tables?: ReadonlySet<string>,
): Promise<ShardRecord | undefined> {
  if (tables && !tables.has(META.name)) return undefined;
  const from = tableFrom(META);
  const select = selectNode({ columns: numbered(META.columns.map((column) => columnOf(from, column))), from });
  const result = await run(shard.prepare(select, 'internal')).catch(async (error) => {
    if (!tables && error instanceof DatabaseError) return readAgainIfThere(shard, run, select);
    throw error;
  });
  const values = new Map(result?.rows.map(([name, value]) => [name, String(value)]));
  if (!values.has('format')) return undefined;
  if (values.get('format') !== String(FORMAT_VERSION)) {
    throw new TopologyError(
      `Shard '${shard.id}' is in format ${values.get('format')}, and this release reads format ${FORMAT_VERSION}. Upgrade shardwise.`,
      { shard: shard.id },
    );
  }
  return { shard: String(values.get('shard')), map: JSON.parse(String(values.get('map'))) };
}

/** Another process may have made the table just now. */
async function readAgainIfThere(
  shard: Shard,
  run: Run,
  select: Parameters<Shard['prepare']>[0],
): Promise<RawResult | undefined> {
  return (await listTables(shard, run)).has(META.name) ? run(shard.prepare(select, 'internal')) : undefined;
}

export async function writeRecord(shard: Shard, run: Run, map: ShardMap): Promise<void> {
  const rows = [
    ['format', String(FORMAT_VERSION)],
    ['shard', shard.id],
    ['map', JSON.stringify(map)],
  ];
  const target = tableFrom(META);
  await run(
    shard.prepare(
      {
        kind: 'delete',
        target,
        where: inList(
          [columnOf(target, META.columns[0])],
          rows.map(([name]) => [name]),
        ),
      },
      'internal',
    ),
  );
  await run(shard.prepare({ kind: 'insert', into: tableFrom(META), columns: META.columns, rows }, 'internal'));
}

/** A swapped address must never look like missing rows. */
export function checkRecord(shard: Shard, record: ShardRecord, cluster: string | undefined): void {
  if (cluster !== undefined && record.map.cluster !== cluster) {
    throw new TopologyError(
      `The database configured as shard '${shard.id}' belongs to another cluster than the other shards. Check its address.`,
      { shard: shard.id },
    );
  }
  if (record.shard !== shard.id) {
    throw new TopologyError(
      `The database configured as shard '${shard.id}' is shard '${record.shard}'. Give each shard's id the address that it had.`,
      { shard: shard.id },
    );
  }
}

export function noRecord(shard: string): TopologyError {
  return new TopologyError(
    `The database configured as shard '${shard}' is not part of the cluster. Check its address; for a new shard or cluster, call cluster.createSchema().`,
    { shard },
  );
}
