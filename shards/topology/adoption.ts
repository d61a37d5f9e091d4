import { TopologyError } from '../../lib/errors.js';
import { columnOf, numbered, selectNode, tableFrom } from '../../lib/sql/nodes.js';
import { getOrCreate } from '../../lib/support.js';
import { BIGINT, isWhole } from '../../lib/values/types.js';
import { bucketOf } from '../choosers/keys.js';
import { apartOn } from '../commit/transaction.js';
import { storedKey } from '../directory.js';
import { blockAbove } from '../ids.js';
import { census, keyTables } from '../rows/census.js';
import { rowsOf } from '../rows/scan.js';
import type { Runtime } from '../runtime.js';
import type { Shard } from '../shard.js';
import { listTables } from './records.js';
import { firstMap, type ShardMap } from './shard-map.js';

/** Every process holds the pins, and every step of a move writes them again. */
const MOST_PINS = 20_000;

/** A first map, and the directory's first entries, under which the rows that are already there are where they belong. */
export interface Adoption {
  readonly map: ShardMap;
  readonly entries: readonly [string, string][];
}

async function greatestId({ catalog }: Runtime, shard: Shard, tables: ReadonlySet<string>): Promise<bigint> {
  const generated = catalog.mappers.flatMap((mapper) =>
    mapper.ownFields.filter((field) => field.spec.generated === 'cluster' && isWhole(field.type)),
  );
  let greatest = 0n;
  for (const { table, column } of generated.filter((field) => tables.has(field.table.name.toLowerCase()))) {
    const from = tableFrom(table);
    const columns = numbered([
      { kind: 'aggregate', type: BIGINT, fn: 'max', args: [columnOf(from, column)], distinct: false },
    ]);
    const [[most]] = await rowsOf(shard, selectNode({ columns, from }));
    if (most !== null && (most as bigint) > greatest) greatest = most as bigint;
  }
  return greatest;
}

/** Each bucket goes to the shard that has most of its keys, and the others are pinned where they are. */
function bucketsFor(map: ShardMap, slots: ReadonlyMap<string, number>): Pick<ShardMap, 'buckets' | 'pins'> {
  const votes = new Map<number, Map<number, number>>();
  for (const [key, slot] of slots) {
    const own = getOrCreate(votes, bucketOf(key), () => new Map());
    own.set(slot, (own.get(slot) ?? 0) + 1);
  }
  const buckets = map.buckets.map(
    (slot, bucket) => [...(votes.get(bucket) ?? [])].sort((a, b) => b[1] - a[1])[0]?.[0] ?? slot,
  );
  const pins = [...slots].filter(([key, slot]) => buckets[bucketOf(key)] !== slot);
  if (pins.length <= MOST_PINS) return { buckets, pins: pins.length > 0 ? pins : undefined };
  throw new TopologyError(
    `The databases hold more than ${MOST_PINS} keys that no hash places where they are. Adopt them with directoryChooser(), or with a chooser that knows their rule.`,
  );
}

export async function adopt(runtime: Runtime, home: Shard): Promise<Adoption> {
  const { topology, catalog } = runtime;
  const { chooser, leaseMs } = topology.settings;
  const shards = [...topology.shards.values()];
  const needsKeys = chooser === 'directory' || (chooser === 'hash' && shards.length > 1);
  const found = new Map<string, { slot: number; rows: number }>();
  let greatest = 0n;
  for (const [slot, shard] of shards.entries()) {
    const tables = await listTables(shard, apartOn(shard));
    const own = await greatestId(runtime, shard, tables);
    if (own > greatest) greatest = own;
    const there = keyTables(needsKeys ? catalog.tables : []).filter(({ name }) => tables.has(name.toLowerCase()));
    // A key on two shards stays with the one that has more of it, and `verify` reports the rest.
    for (const [key, { rows }] of await census(shard, there))
      if (rows > (found.get(key)?.rows ?? 0)) found.set(key, { slot, rows });
  }
  const map = {
    ...firstMap(
      shards.map(({ id }) => id),
      home.id,
      chooser,
    ),
    firstBlock: blockAbove(greatest),
    leaseMs,
  };
  if (chooser === 'directory')
    return { map, entries: Array.from(found, ([key, { slot }]) => [storedKey(key), shards[slot].id]) };
  return {
    map: { ...map, ...bucketsFor(map, new Map(Array.from(found, ([key, { slot }]) => [key, slot]))) },
    entries: [],
  };
}
