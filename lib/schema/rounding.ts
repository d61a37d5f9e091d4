import { call, columnOf, equals, negate } from '../sql/nodes.js';
import type { TableColumn } from '../sql/table.js';
import type { Expr, StatementNode, TableFrom } from '../sql/tree.js';
import { decimalType, isExact, isWhole, MAX_PRECISION, MAX_SCALE, REAL, type SqlType, TEXT } from '../values/types.js';
import type { SchemaDialect } from './ddl.js';
import { storedTypeOf } from './difference.js';
import type { FoundColumn } from './introspection.js';

const WIDEST = decimalType(MAX_PRECISION, MAX_SCALE);

const castTo = (type: SqlType, operand: Expr): Expr => call('cast', type, [operand]);

/** Whether a column has the type in which its engine keeps decimals that a double cannot hold. */
export function holdsWideDecimals(schema: SchemaDialect, { name, type }: FoundColumn): boolean {
  const wide = storedTypeOf(schema, { name, type: WIDEST, nullable: true, subject: name });
  return schema.introspection.storedType(type).name === wide.name;
}

/**
 * How to bring a column's numbers to the scale and precision of its new type, where changing the type does not: SQLite
 * has no decimals, and the others round a double in their own ways. `loses` holds for a row whose value changes.
 */
export function roundingOf(
  schema: SchemaDialect,
  target: TableFrom,
  found: FoundColumn,
  column: TableColumn,
): { update: StatementNode; loses: Expr } | undefined {
  const has = schema.introspection.storedType(found.type).name;
  const isText = has === 'text' && holdsWideDecimals(schema, found);
  if (found.isComputed || !isExact(column.type) || (has !== 'real' && !isText)) return undefined;
  if (!isWhole(column.type) && storedTypeOf(schema, column).name === 'decimal') return undefined;
  const [read, stored] = isText ? [WIDEST, TEXT] : [REAL, REAL];
  const as = (type: SqlType): TableColumn => ({ ...column, name: found.name, type, nullable: true });
  const type = decimalType(column.type.precision, column.type.scale);
  const old = columnOf(target, as(read));
  const rounded: Expr = {
    kind: 'fit',
    type,
    args: [castTo(decimalType(38, type.scale), old)],
    subject: column.subject,
  };
  const value = castTo(stored, rounded);
  return {
    update: {
      kind: 'update',
      target,
      set: [{ column: as(stored), value }],
      where: negate(equals(value, columnOf(target, as(stored)))),
    },
    loses: negate(equals(castTo(read, rounded), old)),
  };
}
