import { columnOf, newSource, tableFrom } from '../../lib/sql/nodes.js';
import type { Table, TableColumn } from '../../lib/sql/table.js';
import type { InsertNode } from '../../lib/sql/tree.js';
import { INTEGER, type Row, type SqlType, TEXT } from '../../lib/values/types.js';
import type { ShardMap } from './shard-map.js';

/** The versions of these tables and of all that they hold. A release refuses a greater one. */
export const READABLE_FORMATS: readonly string[] = ['1', '2'];

/** A map stays in the first format until it holds something that a reader of that would miss. */
export const formatOf = ({ operations, pins }: ShardMap): string => (operations || pins?.length ? '2' : '1');

const NAME: SqlType = { ...TEXT, length: 255 };

function ownTable(name: string, columns: Readonly<Record<string, SqlType>>, isSerial = false): Table {
  const all = Object.entries(columns).map(
    ([column, type], i): TableColumn => ({
      name: column,
      type,
      nullable: false,
      subject: `${name}.${column}`,
      serial: isSerial && i === 0,
    }),
  );
  return { name, columns: all, primaryKey: [all[0]], foreignKeys: [], indexes: [], placement: { kind: 'home' } };
}

/** On every shard: the format version, the shard's own id, and the map. */
export const META = ownTable('shardwise_meta', { name: NAME, value: TEXT });

/** On every shard: one row for each block of ids that was handed out. */
export const ID_BLOCKS = ownTable('shardwise_id_blocks', { block: INTEGER }, true);

/** On the home shard: the shard of each key, for the directory chooser. */
export const DIRECTORY = ownTable('shardwise_directory', { shard_key: NAME, shard: NAME });

/** On every shard: the recent commits that spanned shards, and that this one decided or followed. */
export const COMMITS = ownTable('shardwise_commits', {
  id: { ...TEXT, length: 32 },
  shards: TEXT,
  created_at: INTEGER,
});

/** On every shard, from the first `migrate` on: each migration that was begun, and how many of its steps are done. */
export const MIGRATIONS = ownTable('shardwise_migrations', {
  name: NAME,
  checksum: NAME,
  ordinal: INTEGER,
  steps: INTEGER,
  steps_done: INTEGER,
  applied_at: INTEGER,
});

export const ownTablesOf = (isHome: boolean): Table[] => [ID_BLOCKS, COMMITS, ...(isHome ? [DIRECTORY] : []), META];

/** Writes whole rows, over those that have their keys. */
export function upsertInto(table: Table, rows: readonly Row[]): InsertNode {
  const incoming = { source: newSource('incoming') };
  const set = table.columns.slice(1).map((column) => ({ column, value: columnOf(incoming, column) }));
  return {
    kind: 'insert',
    into: tableFrom(table),
    columns: table.columns,
    rows,
    conflict: { target: table.primaryKey, incoming: incoming.source, set, where: undefined },
  };
}
