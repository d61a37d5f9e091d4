import { parentRow } from '../../lib/query/tenancy.js';
import { allOf, columnOf, existsIn, FALSE, inList, negate, selectNode, tableFrom } from '../../lib/sql/nodes.js';
import { isSharded } from '../../lib/sql/table.js';
import type { Expr, From, SelectNode, StatementNode, TableFrom } from '../../lib/sql/tree.js';
import { Walker } from '../../lib/sql/walk.js';
import type { Row, SqlType } from '../../lib/values/types.js';
import { keyList } from './moving-keys.js';

export type KeyLists = (type: SqlType) => readonly Row[];

/** The condition that a row has one of the keys, itself or through its parents. It is never NULL. */
export function hasKeyAmong(from: TableFrom, keys: KeyLists): Expr {
  const { placement } = from.table;
  if (placement.kind === 'key') return inList([columnOf(from, placement.column)], keys(placement.column.type));
  if (placement.kind !== 'parent') return FALSE;
  const { parent, on } = parentRow(from, placement.foreignKey);
  return existsIn(parent, allOf([on, hasKeyAmong(parent, keys)]));
}

export const keysAmong =
  (texts: readonly string[]) =>
  (from: TableFrom): Expr =>
    hasKeyAmong(from, (type) => keyList(texts, type));

/** Gives a statement that does not see the rows with these keys, in whichever of its parts they would be read. */
export function withoutKeys<T extends StatementNode>(statement: T, keys: KeyLists): T {
  const isKept = (from: TableFrom) => (isSharded(from.table) ? negate(hasKeyAmong(from, keys)) : undefined);

  /** `pending` must hold in WHERE. Beside a full join no clause can leave a row out, so there a subquery does. */
  function narrow(from: From, isEnclosed: boolean): { from: From; pending?: Expr | undefined } {
    if (from.kind === 'table') {
      if (!isEnclosed || !isSharded(from.table)) return { from, pending: isKept(from) };
      const inner = tableFrom(from.table);
      const columns = from.table.columns.map((column) => ({ label: column.name, expr: columnOf(inner, column) }));
      return {
        from: {
          kind: 'derived',
          source: from.source,
          query: selectNode({ columns, from: inner, where: isKept(inner) }),
        },
      };
    }
    if (from.kind !== 'join') return { from };
    const [left, right] = [from.left, from.right].map((side) => narrow(side, isEnclosed || from.type === 'full'));
    const on = from.type === 'left' ? allOf([from.on, right.pending]) : from.on;
    return {
      from: { ...from, left: left.from, right: right.from, on },
      pending: allOf([left.pending, from.type === 'left' ? undefined : right.pending]),
    };
  }

  function narrowSelect(select: SelectNode): SelectNode {
    const { from, pending } = select.from ? narrow(select.from, false) : { from: undefined, pending: undefined };
    return { ...select, from, where: allOf([select.where, pending]) };
  }

  const walker: Walker = new Walker({
    query: (node) => (node.kind === 'select' ? narrowSelect(walker.select(node)) : undefined),
  });
  const node: StatementNode = statement;
  if (node.kind === 'select' || node.kind === 'set' || node.kind === 'raw') return walker.query(node) as T;
  const returning = node.returning?.map(walker.expr);
  if (node.kind === 'insert') return { ...statement, returning };
  const where = allOf([node.where && walker.expr(node.where), isKept(node.target)]);
  const set =
    node.kind === 'update' ? node.set.map((change) => ({ ...change, value: walker.expr(change.value) })) : undefined;
  return { ...statement, where, returning, set };
}
