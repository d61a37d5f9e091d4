import { isConstant } from '../../sql/compiler/expressions.js';
import { ExprList } from '../../sql/fingerprint.js';
import { columnsOf, derivedFrom, itemsOf, numbered, selectNode } from '../../sql/nodes.js';
import type { DerivedFrom, Expr, SelectNode } from '../../sql/tree.js';
import { aggregatesOf, contains, freeColumns, rewrite, Walker } from '../../sql/walk.js';

/** Lists and JSON are written with subqueries too. */
const hasSubquery = (expr: Expr): boolean =>
  contains(expr, ({ kind, type }) => kind === 'subquery' || kind === 'inList' || type.name === 'json');

/**
 * A group's key may hold no subquery, and is not matched to its twin if it has parameters. An aggregate may hold no
 * subquery or outer column. So these are computed as columns of `applied`, which joins the FROM by CROSS APPLY.
 */
export function groupByColumns(select: SelectNode): { select: SelectNode; applied?: DerivedFrom } {
  const aggregates = aggregatesOf(select);
  if (select.groupBy.length === 0 && aggregates.length === 0) return { select };
  const own = new Set(itemsOf(select.from).map((item) => item.source));
  const keys = new ExprList(select.groupBy.filter((key) => key.kind !== 'column' || !own.has(key.source)));
  const isAwkward = (arg: Expr) => hasSubquery(arg) || freeColumns(arg).some(({ source }) => !own.has(source));
  const moved = new ExprList([
    ...keys.exprs,
    ...aggregates.flatMap((node) => ('args' in node ? node.args.filter(isAwkward) : [])),
  ]);
  if (moved.exprs.length === 0) return { select };

  const applied = derivedFrom(selectNode({ columns: numbered(moved.exprs) }));
  const columns = columnsOf(applied);
  const asColumn = (expr: Expr): Expr => columns[moved.indexOf(expr) ?? -1] ?? expr;
  const asKey = (node: Expr) => (!isConstant(node) && keys.has(node) ? asColumn(node) : undefined);
  const afterGrouping = new Walker({
    expr: (node) => (node.kind === 'aggregate' ? { ...node, args: node.args.map(asColumn) } : asKey(node)),
    query: (query) => rewrite(query, { expr: asKey }),
  });
  const outputs = afterGrouping.select({ ...select, from: undefined, where: undefined, groupBy: [] });
  const from = select.from
    ? ({ kind: 'join', type: 'inner', left: select.from, right: applied, on: undefined } as const)
    : applied;
  return { select: { ...outputs, from, where: select.where, groupBy: select.groupBy.map(asColumn) }, applied };
}
