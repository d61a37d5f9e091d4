import type { Expr, Query, SelectNode, SubqueryNode } from './tree.js';
import { findOwn, isSliced, windowsOf } from './walk.js';

export const subqueriesIn = (exprs: readonly (Expr | undefined)[]): SubqueryNode[] =>
  findOwn(exprs, (node) => node.kind === 'subquery').flatMap((node) => [...subqueriesIn(node.args), node]);

export function hasSelect(query: Query, test: (select: Query & { kind: 'select' }) => boolean): boolean {
  if (query.kind === 'set') return query.branches.some((branch) => hasSelect(branch, test));
  return query.kind === 'select' && test(query);
}

export const hasWindows = (query: Query): boolean => hasSelect(query, (select) => windowsOf(select).length > 0);

export const sortsDistinctByExpression = ({ distinct, orderBy }: SelectNode): boolean =>
  distinct && orderBy.some(({ expr }) => expr.kind !== 'column');

/** Engines without `anySubquery` refuse a limit in such a subquery, and push outer conditions past its window functions. */
export function belongsInFrom({ mode, query }: SubqueryNode): boolean {
  const isNested = query.kind === 'set' && query.branches.some((branch) => branch.kind === 'set');
  const skipsRows = mode === 'exists' && query.kind === 'select' && query.offset > 0;
  return (
    isNested ||
    skipsRows ||
    hasWindows(query) ||
    hasSelect(query, sortsDistinctByExpression) ||
    ((mode === 'in' || query.kind === 'set') && hasSelect(query, isSliced))
  );
}
