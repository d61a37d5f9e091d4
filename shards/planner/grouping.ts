import { roomyType } from '../../lib/sql/aggregates.js';
import { ExprList } from '../../lib/sql/fingerprint.js';
import { conjuncts, isCall, numbered, selectNode } from '../../lib/sql/nodes.js';
import type { AggregateNode, Expr, SelectNode } from '../../lib/sql/tree.js';
import { aggregatesOf } from '../../lib/sql/walk.js';
import { type AggregateSpec, aggregate } from '../operators/aggregate.js';
import { scan } from '../operators/scan.js';
import type { RowPlanner } from './rows.js';
import type { Spreads } from './spread.js';
import { type Planner, requireMergeable, Stage } from './stage.js';

/** Gives the group keys and then the aggregates, for groups whose rows are on several shards. */
export function planGroups(select: SelectNode, planner: Planner, spreads: Spreads, rows: RowPlanner): Stage {
  const grouped = new ExprList(select.groupBy);
  // A subquery asks for the bare shard id of an outer join's far side, which is the grouped one wherever that has a row.
  const standIns = grouped.exprs.flatMap((key) => {
    const bare = isCall(key, 'case') ? key.args.at(-1) : undefined;
    return bare?.kind === 'shardId' && !grouped.has(bare) ? [{ key, bare }] : [];
  });
  const keys = [...grouped.exprs, ...standIns.map(({ key }) => key)];
  const aggregates = new ExprList(aggregatesOf(select)).exprs as AggregateNode[];
  const compared = aggregates.filter(({ fn, distinct }) => fn !== 'count' || distinct).flatMap(({ args }) => args);
  requireMergeable(
    keys.map(({ type }) => type),
    'groups by',
  );
  requireMergeable(
    compared.map(({ type }) => type),
    'aggregates',
  );

  const inputs: Expr[] = [...keys];
  const added = new ExprList();
  const positionOf = (expr: Expr) => {
    const position = keys.length + added.add(expr);
    inputs[position] = expr;
    return position;
  };
  const specOf = ({ fn, type, distinct }: AggregateNode, input: number, isPartial: boolean): AggregateSpec => ({
    fn,
    type,
    distinct,
    input,
    isPartial,
  });
  const finish = (input: Stage['operator'], specs: readonly AggregateSpec[]) =>
    new Stage(planner, aggregate(input, keys.length, specs), [
      ...grouped.exprs,
      ...standIns.map(({ bare }) => bare),
      ...aggregates,
    ]);

  if (!spreads.withValues(spreads.ofRows(select), [...keys, ...aggregates])) {
    const specs = aggregates.map((node) => specOf(node, node.args.length === 0 ? -1 : positionOf(node.args[0]), false));
    return finish(
      rows.plan({ from: select.from, where: conjuncts(select.where), wanted: inputs }).stage.operator,
      specs,
    );
  }
  // A value may be on several shards, so each sends the different ones that it has: they are grouped by as well.
  const distinctArgs = aggregates.filter((node) => node.distinct).map(({ args }) => args[0]);
  const specs = aggregates.map((node) =>
    node.distinct ? specOf(node, positionOf(node.args[0]), false) : specOf(node, positionOf(partialOf(node)), true),
  );
  const groupBy = new ExprList([...keys, ...distinctArgs]).exprs;
  return finish(
    scan(selectNode({ columns: numbered(inputs), from: select.from, where: select.where, groupBy })),
    specs,
  );
}

/** One shard's sum may pass the range that the total stays inside. */
function partialOf(node: AggregateNode): AggregateNode {
  return node.fn === 'sum' && node.type.name !== 'decimal' ? { ...node, type: roomyType(node.type) } : node;
}
