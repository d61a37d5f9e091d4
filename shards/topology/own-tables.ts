import type { Table, TableColumn } from '../../lib/sql/table.js';
import { INTEGER, type SqlType, TEXT } from '../../lib/values/types.js';

/** The version of these tables and of all that they hold. A release refuses a greater one. */
export const FORMAT_VERSION = 1;

export const NAME: SqlType = { ...TEXT, length: 255 };

export function ownTable(name: string, columns: Readonly<Record<string, SqlType>>, isSerial = false): Table {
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

export const ownTablesOf = (isHome: boolean): Table[] => [ID_BLOCKS, COMMITS, ...(isHome ? [DIRECTORY] : []), META];
