import type { Capabilities } from '../../lib/engines/engine.js';
import { conjuncts, isCall, itemsOf } from '../../lib/sql/nodes.js';
import { belongsInFrom, hasSelect, subqueriesIn } from '../../lib/sql/subqueries.js';
import type { Expr, JoinFrom, Query, SelectNode } from '../../lib/sql/tree.js';
import { aggregatesOf, freeSources, isGrouped, type Node, outputExprs, visit, windowsOf } from '../../lib/sql/walk.js';

export type Abilities = Pick<Capabilities, 'fullJoin' | 'anySubquery'>;

function hasEquality({ left, right, on }: JoinFrom): boolean {
  const sides = [left, right].map((side) => new Set(itemsOf(side).map((item) => item.source)));
  const isOver = (expr: Expr, side: number) =>
    freeSources(expr).size > 0 && [...freeSources(expr)].every((source) => sides[side].has(source));
  return conjuncts(on).some(
    (term) => isCall(term, 'eq') && [0, 1].some((side) => isOver(term.args[0], side) && isOver(term.args[1], 1 - side)),
  );
}

/** MariaDB mixes up its temporary tables when it has more to do after a DISTINCT aggregate. */
export function outlastsDistinctAggregate(select: SelectNode): boolean {
  return (
    (select.distinct || windowsOf(select).length > 0) &&
    aggregatesOf(select).some((node) => node.kind === 'aggregate' && node.distinct)
  );
}

function selectsOuterColumn({ columns, from }: SelectNode): boolean {
  const own = new Set(itemsOf(from).map(({ source }) => source));
  return columns.some(({ expr }) => [...freeSources(expr)].some((source) => !own.has(source)));
}

/** Whether an engine lacks something that the tree needs. The planner then does that part itself. */
export function isBeyond(root: Node, { fullJoin, anySubquery }: Abilities): boolean {
  let beyond = false;
  const isCorrelated = (query: Query) => !anySubquery && freeSources(query).size > 0;
  if (fullJoin === 'any' && anySubquery) return false;
  visit(root, {
    query(query) {
      beyond ||= !anySubquery && query.kind === 'select' && outlastsDistinctAggregate(query);
    },
    from(from) {
      if (from.kind === 'join' && from.type === 'full')
        beyond ||= fullJoin === 'none' || (fullJoin === 'equality' && !hasEquality(from));
      else if (from.kind === 'derived') beyond ||= isCorrelated(from.query);
    },
    expr(node) {
      if (anySubquery || (node.kind !== 'subquery' && node.kind !== 'inList')) return;
      beyond ||= node.args.length > 1 && subqueriesIn(node.args).length > 0;
      if (node.kind !== 'subquery') return;
      beyond ||= (belongsInFrom(node) || node.query.kind === 'set') && isCorrelated(node.query);
      // MariaDB moves what an IN subquery selects into its conditions, and can lose track of outer columns and NULLs there.
      beyond ||=
        node.mode === 'in' &&
        hasSelect(node.query, (select) => selectsOuterColumn(select) || (isGrouped(select) && isCorrelated(select)));
      // MariaDB's optimizer can crash the server on a correlated subquery among another one's outputs.
      beyond ||= hasSelect(node.query, (select) =>
        subqueriesIn(outputExprs(select)).some((inner) => isCorrelated(inner.query)),
      );
    },
  });
  return beyond;
}
