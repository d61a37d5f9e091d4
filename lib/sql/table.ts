import type { SqlType } from '../values/types.js';

/** SQL for a column's default or computed value: one text for every engine, or one for each by its name. */
export type EngineSql = string | Readonly<Record<string, string>>;

export interface TableColumn {
  readonly name: string;
  readonly type: SqlType;
  readonly nullable: boolean;
  /** The entity and field, for messages. */
  readonly subject: string;
  /** Filled by the engine's own counter. */
  readonly serial?: boolean;
  readonly serverDefault?: EngineSql;
  readonly computed?: EngineSql;
}

export type OnDelete = 'cascade' | 'set null' | 'restrict';

export interface TableForeignKey {
  readonly columns: readonly TableColumn[];
  readonly target: Table;
  readonly targetColumns: readonly TableColumn[];
  readonly onDelete: OnDelete | undefined;
  /** The two rows may live apart, so there is no constraint. */
  readonly crossShard: boolean;
}

export interface TableIndex {
  readonly name?: string;
  readonly columns: readonly TableColumn[];
  readonly unique: boolean;
}

/** Where a table's rows live. */
export type Placement =
  | { readonly kind: 'key'; readonly column: TableColumn }
  | { readonly kind: 'parent'; readonly foreignKey: TableForeignKey }
  | { readonly kind: 'replicated' }
  | { readonly kind: 'home' };

export interface Table {
  readonly name: string;
  readonly columns: readonly TableColumn[];
  readonly primaryKey: readonly TableColumn[];
  readonly foreignKeys: readonly TableForeignKey[];
  readonly indexes: readonly TableIndex[];
  readonly placement: Placement;
}

export function isSharded(table: Table): boolean {
  return table.placement.kind === 'key' || table.placement.kind === 'parent';
}

/** The column that holds the shard key of a table's rows, in the table itself or in an ancestor. */
export function shardKeyColumn(table: Table): TableColumn | undefined {
  const { placement } = table;
  if (placement.kind === 'parent') return shardKeyColumn(placement.foreignKey.target);
  return placement.kind === 'key' ? placement.column : undefined;
}
