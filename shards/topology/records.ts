import type { RawResult } from '../../lib/engines/engine.js';
import { DatabaseError, TopologyError } from '../../lib/errors.js';
import { columnOf, inList, numbered, selectNode, tableFrom } from '../../lib/sql/nodes.js';
import type { Row } from '../../lib/values/types.js';
import { type Prepared, preparedText } from '../prepared.js';
import type { Shard } from '../shard.js';
import { formatOf, META, READABLE_FORMATS, upsertInto } from './own-tables.js';
import { DEFAULT_LEASE_MS, isJoining, type ShardMap } from './shard-map.js';

export type Run = (prepared: Prepared) => Promise<RawResult>;

/** The short form of a shard's map, which leases and commits read. */
export interface Stamp {
  readonly version: number;
  /** Zero while the shard gives no leases. */
  readonly leaseMs: number;
  /** The run that may change the shard's rows. */
  readonly mover: string | undefined;
}

/** What one database says about itself. */
export interface ShardRecord {
  readonly shard: string;
  readonly map: ShardMap;
  readonly stamp: Stamp;
}

function stampOf({ version, leaseMs = DEFAULT_LEASE_MS, operation, members }: ShardMap, shard: string): string {
  if (operation?.shards.includes(shard)) return `${version} 0 ${operation.mover}`;
  return `${version} ${members.some((member) => member.late && isJoining(member)) ? 0 : leaseMs}`;
}

/** A record without a stamp has not changed since before there were any. */
function parseStamp(text: string | undefined): Stamp {
  const [version = 0, leaseMs = DEFAULT_LEASE_MS, mover] = text?.split(' ') ?? [];
  return { version: Number(version), leaseMs: Number(leaseMs), mover };
}

const valuesIn = (rows: readonly Row[]) => new Map(rows.map(([name, value]) => [String(name), String(value)]));

export async function readValues(
  shard: Shard,
  run: Run,
  names: readonly string[],
  lock = false,
): Promise<Map<string, string>> {
  const from = tableFrom(META);
  const columns = META.columns.map((column) => columnOf(from, column));
  const where = inList(
    [columns[0]],
    names.map((name) => [name]),
  );
  return valuesIn(
    (await run(shard.prepare(selectNode({ columns: numbered(columns), from, where, lock }), 'internal'))).rows,
  );
}

export async function writeValues(shard: Shard, run: Run, values: Readonly<Record<string, string>>): Promise<void> {
  await run(shard.prepare(upsertInto(META, Object.entries(values)), 'internal'));
}

export async function readStamp(shard: Shard, run: Run): Promise<Stamp> {
  return parseStamp((await readValues(shard, run, ['stamp'])).get('stamp'));
}

/**
 * Waits for a change of the map that is under way, and keeps the next one out until the transaction ends. Undefined
 * when the transaction's snapshot may be older than the stamp, which must then be read apart.
 */
export async function passFence(shard: Shard, run: Run): Promise<Stamp | undefined> {
  const values = valuesIn(
    (await run(preparedText(shard.dialect.schema.sharedRead(META, ['format', 'stamp']), 'internal'))).rows,
  );
  return values.has('format') ? parseStamp(values.get('stamp')) : undefined;
}

/** Waits for the commits that have passed the fence, and holds the others until the transaction ends. */
export async function closeFence(shard: Shard, run: Run): Promise<void> {
  for (const sql of shard.dialect.schema.excludeSharedReads()) await run(preparedText(sql, 'internal'));
  await readValues(shard, run, ['format'], true);
}

export async function listTables(shard: Shard, run: Run): Promise<Set<string>> {
  const { rows } = await run(preparedText(shard.dialect.schema.listTables(), 'internal'));
  return new Set(rows.map(([name]) => String(name).toLowerCase()));
}

/** Undefined for a database that is no cluster's yet. Inside a transaction its table must be known to be there. */
export async function readRecord(shard: Shard, run: Run, hasTable = false): Promise<ShardRecord | undefined> {
  const read = () => readValues(shard, run, ['format', 'shard', 'map', 'stamp']);
  const values = await read().catch(async (error) => {
    if (hasTable || !(error instanceof DatabaseError)) throw error;
    // Another process may have made the table just now.
    return (await listTables(shard, run)).has(META.name) ? read() : undefined;
  });
  const format = values?.get('format');
  if (!values || format === undefined) return undefined;
  if (!READABLE_FORMATS.includes(format)) {
    throw new TopologyError(
      `Shard '${shard.id}' is in format ${format}, and this release reads formats up to ${READABLE_FORMATS.at(-1)}. Upgrade shardwise.`,
      { shard: shard.id },
    );
  }
  return {
    shard: String(values.get('shard')),
    map: JSON.parse(String(values.get('map'))),
    stamp: parseStamp(values.get('stamp')),
  };
}

export function writeRecord(shard: Shard, run: Run, map: ShardMap): Promise<void> {
  return writeValues(shard, run, {
    format: formatOf(map),
    map: JSON.stringify(map),
    shard: shard.id,
    stamp: stampOf(map, shard.id),
  });
}

/** A swapped address must never look like missing rows. */
export function checkRecord(shard: Shard, record: ShardRecord, cluster: string | undefined): void {
  if (cluster !== undefined && record.map.cluster !== cluster) {
    throw new TopologyError(
      `${shard.isReplica ? 'A replica of' : 'The database configured as'} shard '${shard.id}' belongs to another cluster than the other shards. Check its address.`,
      { shard: shard.id },
    );
  }
  if (record.shard !== shard.id) {
    throw new TopologyError(
      `${shard.isReplica ? 'A replica of' : 'The database configured as'} shard '${shard.id}' is shard '${record.shard}'. Give each shard's id the address that it had.`,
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
