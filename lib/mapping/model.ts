import type { OnDelete, Placement, Table, TableColumn, TableForeignKey, TableIndex } from '../sql/table.js';
import type { Expr, OrderTerm } from '../sql/tree.js';
import type { SqlType } from '../values/types.js';
import type { ColumnSpec } from './column.js';
import type { Mapper } from './mapper.js';
import type { EntityRef } from './refs.js';

/** A table while its entities are still adding to it. */
export interface MappedTable extends Table {
  readonly columns: TableColumn[];
  primaryKey: readonly TableColumn[];
  readonly foreignKeys: TableForeignKey[];
  readonly indexes: TableIndex[];
  placement: Placement;
}

export interface Field {
  readonly key: string;
  /** Its position in an object's values. A subclass's fields follow its parent's. */
  readonly index: number;
  readonly type: SqlType;
  readonly nullable: boolean;
  readonly subject: string;
  readonly mutable: boolean;
  readonly spec: ColumnSpec;
  readonly table: MappedTable;
  readonly column: TableColumn;
  /** The entity that declares it. */
  readonly mapper: Mapper;
}

/** The share of an entity's fields that one table holds. */
export interface TablePart {
  readonly table: MappedTable;
  readonly fields: readonly Field[];
  /** The fields that hold the entity's primary key in this table. */
  key: readonly Field[];
}

export interface ForeignKey {
  readonly child: Mapper;
  readonly fields: readonly Field[];
  readonly parent: Mapper;
  readonly targets: readonly Field[];
  readonly onDelete: OnDelete | undefined;
  readonly crossShard: boolean;
  /** Both rows are sharded, and have one shard-key value. */
  sameShard: boolean;
  /** One of its columns is the shard key on both sides, so it cannot link two keys. */
  carriesShardKey: boolean;
  readonly constraint: TableForeignKey;
  /** The relationships that write it, from each side. */
  readonly toParent: Relationship[];
  readonly toChildren: Relationship[];
  /** The many-to-many relationships whose association rows hold it. */
  readonly associations: Relationship[];
}

export type RelationshipKind = 'hasMany' | 'hasOne' | 'belongsTo' | 'manyToMany';
export type Cascade = 'save-update' | 'merge' | 'refresh-expire' | 'expunge' | 'delete' | 'delete-orphan';

export interface Association {
  readonly mapper: Mapper;
  readonly toOwner: ForeignKey;
  readonly toTarget: ForeignKey;
}

export interface Relationship {
  readonly key: string;
  readonly subject: string;
  readonly kind: RelationshipKind;
  readonly many: boolean;
  readonly owner: Mapper;
  readonly target: Mapper;
  /** What `primaryJoin`, `secondaryJoin` and `orderBy` call the two ends. */
  readonly ownerRef: EntityRef;
  readonly targetRef: EntityRef;
  /** The entity or subquery in the middle of a many-to-many. */
  readonly through: object | undefined;
  readonly primaryJoin: Expr;
  readonly secondaryJoin: Expr | undefined;
  readonly orderBy: readonly OrderTerm[];
  readonly foreignKey: ForeignKey | undefined;
  readonly association: Association | undefined;
  /** Its members follow from foreign keys alone, so they can be kept right in memory. */
  readonly plain: boolean;
  readonly viewOnly: boolean;
  readonly cascade: ReadonlySet<Cascade>;
  readonly cascadeBackrefs: boolean;
  readonly passiveDeletes: boolean | 'all';
  readonly singleParent: boolean;
  readonly load: 'selectin' | 'joined' | undefined;
  inverse: Relationship | undefined;
}
