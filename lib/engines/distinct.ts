import { isConstant } from '../sql/compiler/expressions.js';
import { ExprList } from '../sql/fingerprint.js';
import { selectAllFrom } from '../sql/nodes.js';
import type { Expr, SelectNode } from '../sql/tree.js';
import { rewrite } from '../sql/walk.js';

/** For engines that cannot match a computed term of ORDER BY to the output of DISTINCT that it repeats. */
export function sortOutsideDistinct(select: SelectNode): SelectNode {
  if (!select.distinct || select.orderBy.length === 0) return select;
  const outer = selectAllFrom({ ...select, orderBy: [], limit: undefined, offset: 0 });
  const selected = new ExprList();
  const outside: Expr[] = [];
  for (const [i, { expr }] of select.columns.entries())
    if (!isConstant(expr)) outside[selected.add(expr)] = outer.columns[i].expr;
  const orderBy = select.orderBy.map((term) => ({
    ...term,
    expr: rewrite(term.expr, { expr: (node) => outside[selected.indexOf(node) ?? -1] }),
  }));
  return { ...outer, orderBy, limit: select.limit, offset: select.offset };
}
