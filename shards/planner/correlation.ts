import { ExprList } from '../../lib/sql/fingerprint.js';
import { call, columnsOf, itemsOf, join, numbered, rowsFrom, selectNode, value } from '../../lib/sql/nodes.js';
import type { Expr, From, Query, SelectNode, SubqueryNode } from '../../lib/sql/tree.js';
import { freeSources, isGrouped, isSliced, rewrite, Walker, windowsOf } from '../../lib/sql/walk.js';
import { INTEGER, UNKNOWN } from '../../lib/values/types.js';
import { batched, type Correlated, oneByOne } from '../operators/subqueries.js';
import { opaqueFragments } from './spread.js';
import type { Planner } from './stage.js';

/** The query with each outer column replaced. */
function substitute(query: Query, outer: readonly Expr[], replacements: readonly Expr[]): Query {
  const known = new ExprList(outer);
  const walker: Walker = new Walker({
    expr(node) {
      if (node.kind === 'column' || node.kind === 'shardId') return replacements[known.indexOf(node) ?? -1];
      if (node.kind !== 'call' || node.op !== 'sameShard') return undefined;
      // The outer row is no longer beside the inner one, so that they share a shard has to be tested.
      const inner = walker.children(node);
      return inner === node ? node : call('eq', node.type, (inner as typeof node).args);
    },
  });
  return walker.query(query);
}

/** A subquery gives only as many rows as its use can tell apart. */
export function onlyWhatCounts({ mode, query }: SubqueryNode): Query {
  if (query.kind !== 'select') return query;
  if (mode === 'in')
    return isSliced(query) || opaqueFragments(query).length > 0 || query.columns.some(({ expr }) => expr.type.native)
      ? query
      : { ...query, distinct: true, orderBy: [] };
  return {
    ...query,
    limit: Math.min(query.limit ?? Infinity, mode === 'exists' ? 1 : 2),
    orderBy: mode === 'exists' ? [] : query.orderBy,
  };
}

/** The outer values can stand at the far left of FROM, where every ON and WHERE sees them. */
function takesTable({ from }: SelectNode): boolean {
  const isClosed = (part: From): boolean =>
    part.kind === 'join'
      ? part.type !== 'full' && isClosed(part.left) && freeSources(part.right).size === 0
      : freeSources(part).size === 0;
  return from === undefined || (isClosed(from) && itemsOf(from).every((item) => item.kind !== 'recursion'));
}

function leftmost(from: From | undefined, first: From): From {
  if (from === undefined) return first;
  return from.kind === 'join' ? { ...from, left: leftmost(from.left, first) } : join('inner', first, from, undefined);
}

/** Turns a subquery for one outer row into one statement for many, by joining it to a table of their values. */
export function correlate(node: SubqueryNode, outer: readonly Expr[], planner: Planner): Correlated {
  const query = onlyWhatCounts(node);
  if (query.kind !== 'select' || !takesTable(query) || opaqueFragments(query).length > 0) {
    const places = outer.map(({ type }) => planner.places.add(type));
    return oneByOne(
      planner.plan(substitute(query, outer, places)),
      places.map(({ index }) => index),
    );
  }
  const list = planner.places.add(UNKNOWN);
  const given = rowsFrom([INTEGER, ...outer.map(({ type }) => type)], list);
  const [number, ...values] = columnsOf(given);
  const perOuterRow: Walker = new Walker({
    expr: (expr) => (expr.kind === 'window' ? { ...expr, partitionBy: [number, ...expr.partitionBy] } : undefined),
    query: (inner) => inner,
  });
  const select = perOuterRow.select(substitute(query, outer, values) as SelectNode);
  const grouped = isGrouped(select);
  const isOneGroup = grouped && select.groupBy.length === 0;
  const onlyAsksIfAny = node.mode === 'exists' && select.offset === 0;
  const hasVerdict = isOneGroup && select.having !== undefined;
  const outputs = [
    number,
    ...(onlyAsksIfAny ? [] : select.columns.map(({ expr }) => expr)),
    ...(hasVerdict && select.having ? [select.having] : []),
  ];
  const joined = selectNode({
    columns: numbered(outputs),
    from: leftmost(select.from, given),
    where: select.where,
    groupBy: grouped ? [number, ...values, ...select.groupBy] : [],
    having: isOneGroup ? undefined : select.having,
    distinct: select.distinct || (onlyAsksIfAny && windowsOf(select).length === 0),
    orderBy: isSliced(node.query as SelectNode) ? select.orderBy : [],
  });
  // An aggregate without GROUP BY gives a row even for no rows, which the join above loses.
  const ofNothing = (expr: Expr) =>
    rewrite(expr, {
      expr: (part) => (part.kind === 'aggregate' ? value(part.type, part.fn === 'count' ? 0 : null) : undefined),
      query: (inner) => inner,
    });
  const whenEmpty = isOneGroup
    ? planner.plan(selectNode({ columns: numbered(outputs.map(ofNothing)), from: given }))
    : undefined;
  return batched({
    plan: planner.plan(joined),
    whenEmpty,
    place: list.index,
    hasVerdict,
    offset: select.offset,
    limit: select.limit ?? Infinity,
  });
}
