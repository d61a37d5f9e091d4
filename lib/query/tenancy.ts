import { TenantViolationError } from '../errors.js';
import { Blank } from '../sql/blank.js';
import {
  allOf,
  columnOf,
  equals,
  existsIn,
  keyColumns,
  matchesKeys,
  negate,
  numbered,
  selectNode,
  TRUE,
  tableFrom,
  value,
} from '../sql/nodes.js';
import type { Table, TableForeignKey } from '../sql/table.js';
import type { Expr, SelectNode, Source, TableFrom } from '../sql/tree.js';
import { accept } from '../values/accept.js';
import type { Row } from '../values/types.js';

/** The tenant of a session. It is wrapped so that no value can pass for "none". */
export interface Tenant {
  readonly value: unknown;
  readonly allowsRawSql?: boolean;
}

export function checkRawSql(tenant: Tenant | undefined): void {
  if (!tenant || tenant.allowsRawSql) return;
  throw new TenantViolationError(
    "A whole statement in raw SQL cannot be kept to the session's tenant. Use the builder, or open the session with allowRawSql: true and filter it yourself.",
  );
}

/** Gives a row if another tenant has this primary key. None where tenants cannot collide. */
export function foreignRowQuery(table: Table, key: Row, tenant: Tenant): SelectNode | undefined {
  const from = tableFrom(table);
  const isOwn = ownedBy(from, tenant);
  if (!isOwn || (table.placement.kind === 'key' && table.primaryKey.includes(table.placement.column))) return undefined;
  return selectNode({
    columns: numbered([TRUE]),
    from,
    where: allOf([matchesKeys(keyColumns(from), [key]), negate(isOwn)]),
  });
}

export function parentRow(
  child: { readonly source: Source },
  key: TableForeignKey,
): { parent: TableFrom; on: Expr | undefined } {
  const parent = tableFrom(key.target);
  return {
    parent,
    on: allOf(key.columns.map((column, i) => equals(columnOf(parent, key.targetColumns[i]), columnOf(child, column)))),
  };
}

/** The condition that a row is the tenant's: by its shard key, or through its parents. None for a table that is not sharded. */
export function ownedBy(from: TableFrom, tenant: Tenant | undefined): Expr | undefined {
  const { placement } = from.table;
  if (!tenant) return undefined;
  if (placement.kind === 'key') {
    const { type, subject } = placement.column;
    const name = `The session's tenant, as ${subject},`;
    const key =
      tenant.value instanceof Blank
        ? tenant.value.map((given) => accept(type, given, name))
        : accept(type, tenant.value, name);
    return equals(columnOf(from, placement.column), value(type, key));
  }
  if (placement.kind !== 'parent') return undefined;
  const { parent, on } = parentRow(from, placement.foreignKey);
  return existsIn(parent, allOf([on, ownedBy(parent, tenant)]));
}

/** The shard key of a sharded table's row. It is NULL for a row that has lost its parent. */
export function shardKeyOf(from: TableFrom): Expr {
  const { placement } = from.table;
  if (placement.kind === 'key') return columnOf(from, placement.column);
  if (placement.kind !== 'parent') throw new Error(`${from.table.name} is not sharded.`);
  const { parent, on } = parentRow(from, placement.foreignKey);
  const key = shardKeyOf(parent);
  return {
    kind: 'subquery',
    type: key.type,
    mode: 'scalar',
    args: [],
    query: selectNode({ columns: numbered([key]), from: parent, where: on, limit: 1 }),
  };
}
