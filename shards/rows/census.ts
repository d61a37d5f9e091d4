import { parentRow } from '../../lib/query/tenancy.js';
import { COUNT, columnOf, join, numbered, selectNode, tableFrom } from '../../lib/sql/nodes.js';
import { isSharded, type Table } from '../../lib/sql/table.js';
import type { Expr, From, SelectNode, TableFrom } from '../../lib/sql/tree.js';
import { getOrCreate } from '../../lib/support.js';
import { keyAsText, normalizeKey } from '../choosers/keys.js';
import type { Shard } from '../shard.js';
import { scan } from './scan.js';

/** A sharded table joined to its parents, up to the one with the shard key. Rows that have lost a parent drop out. */
function withShardKey(own: TableFrom): { from: From; key: Expr } {
  let [from, last]: [From, TableFrom] = [own, own];
  while (last.table.placement.kind === 'parent') {
    const { parent, on } = parentRow(last, last.table.placement.foreignKey);
    [from, last] = [join('inner', from, parent, on), parent];
  }
  if (last.table.placement.kind !== 'key') throw new Error(`${own.table.name} is not sharded.`);
  return { from, key: columnOf(last, last.table.placement.column) };
}

/** Gives each shard key with its count of rows. */
export function rowsByKey(table: Table): SelectNode {
  const { from, key } = withShardKey(tableFrom(table));
  return selectNode({ columns: numbered([key, COUNT]), from, groupBy: [key] });
}

export interface KeyTally {
  /** Text columns can spell one key in several ways. */
  readonly texts: Set<string>;
  rows: number;
}

/** The keys that have rows in these tables, by their normalised form. `wanted` keeps the others out of memory. */
export async function census(
  shard: Shard,
  tables: readonly Table[],
  wanted: (normalized: string) => boolean = () => true,
): Promise<Map<string, KeyTally>> {
  const tallies = new Map<string, KeyTally>();
  for (const table of tables.filter(isSharded)) {
    for await (const batch of scan(shard, rowsByKey(table))) {
      for (const [key, rows] of batch) {
        const normalized = normalizeKey(key);
        if (!wanted(normalized)) continue;
        const tally = getOrCreate(tallies, normalized, () => ({ texts: new Set<string>(), rows: 0 }));
        tally.texts.add(keyAsText(key));
        tally.rows += rows as number;
      }
    }
  }
  return tallies;
}

/** The tables that hold the shard key themselves. Between them they have every key. */
export const keyTables = (tables: readonly Table[]): Table[] =>
  tables.filter(({ placement }) => placement.kind === 'key');
