import { whyUnevaluatable } from '../../lib/evaluate/evaluate.js';
import { ExprList } from '../../lib/sql/fingerprint.js';
import type { Expr } from '../../lib/sql/tree.js';
import { freeColumns, rewrite } from '../../lib/sql/walk.js';

/**
 * What must be fetched so that the coordinator can compute the expressions: the largest parts that pass `canFetch`,
 * and else their columns. A subquery that stays with the coordinator needs the columns that it refers to.
 */
export function partsToFetch(
  exprs: readonly (Expr | undefined)[],
  canFetch: (expr: Expr) => boolean,
  into = new ExprList(),
): ExprList {
  const look = (node: Expr): Expr | undefined => {
    if (node.kind === 'value' || node.kind === 'parameter') return node;
    if (canFetch(node)) {
      into.add(node);
      return node;
    }
    if (node.kind === 'subquery') for (const column of freeColumns(node.query)) look(column);
    return undefined;
  };
  for (const expr of exprs) if (expr) rewrite(expr, { expr: look, query: (query) => query });
  return into;
}

export const isLeaf = (expr: Expr): boolean => expr.kind === 'column' || expr.kind === 'shardId';

/** Only a database can compute it, or does so better. */
export const wantsDatabase = (expr: Expr): boolean => whyUnevaluatable(expr) !== undefined;
