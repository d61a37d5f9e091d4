import { InvalidStatementError } from '../../errors.js';
import { ExprList } from '../../sql/fingerprint.js';
import { conjuncts, isCall, itemsOf, TRUE } from '../../sql/nodes.js';
import type { Expr, SelectNode, Source } from '../../sql/tree.js';
import {
  aggregatesOf,
  findOwn,
  freeColumns,
  freeSources,
  isGrouped,
  outputExprs,
  rewrite,
  Walker,
  windowsOf,
} from '../../sql/walk.js';
import type { EntityBinding } from './bindings.js';
import type { JoinStep } from './from-clause.js';

// The engines differ in which malformed selects they let through, and with what result, so these are refused for all.

const isAggregate = (node: Expr) => node.kind === 'aggregate';
const isWindow = (node: Expr) => node.kind === 'window';

export function checkRowLevel(exprs: readonly (Expr | undefined)[], place: string): void {
  const [found] = findOwn(exprs, (node) => isAggregate(node) || isWindow(node));
  if (!found) return;
  const remedy = isAggregate(found) ? 'Use having(), or a subquery.' : 'Select it in a subquery, and use that column.';
  throw new InvalidStatementError(
    `${isAggregate(found) ? 'An aggregate' : 'A window function'} cannot stand in ${place}. ${remedy}`,
  );
}

/** Two FROM items with nothing between them are nearly always a forgotten join. */
export function checkLinked(steps: readonly JoinStep[], loose: ReadonlySet<JoinStep>, where: Expr | undefined): void {
  const outside = {};
  const groups = new Map<Source | object, Set<JoinStep | object>>();
  const unite = (a: Set<JoinStep | object>, b: Set<JoinStep | object>) => {
    for (const member of b) a.add(member);
    for (const [key, group] of groups) if (group === b) groups.set(key, a);
  };
  groups.set(outside, new Set([outside]));
  for (const step of steps) {
    const group = new Set<JoinStep | object>([step]);
    for (const key of [step, ...step.target.binding.sources, ...(step.through?.occurrence.binding.sources ?? [])])
      groups.set(key, group);
  }
  const groupOf = (key: Source | object) => groups.get(key) ?? (groups.get(outside) as Set<object>);
  const link = (keys: readonly (Source | object)[]) => {
    for (const key of keys.slice(1)) unite(groupOf(keys[0]), groupOf(key));
  };
  steps.forEach((step, i) => {
    const named = step.on
      ? [...freeSources(step.on)].filter((source) => !groupOf(source).has(step) && groups.has(source))
      : [];
    if (i > 0 && !loose.has(step)) link([step, ...(named.length > 0 ? named : steps.slice(0, i))]);
  });
  for (const term of conjuncts(where)) link([...freeSources(term)]);
  const stray = steps.find((step) => !groupOf(steps[0]).has(step));
  if (stray) {
    throw new InvalidStatementError(
      `Nothing links ${stray.target.ref.name} to ${steps[0].target.ref.name}, so every row would be paired with every other. Join them, or ask for that with crossJoin().`,
    );
  }
}

/** Adds the columns that follow from a grouped primary key to GROUP BY, which not every engine would see by itself. */
export function completeGroups(
  select: SelectNode,
  bindings: readonly EntityBinding[],
  tokens: readonly Expr[],
): SelectNode {
  const keys = new ExprList([...select.groupBy, ...(select.groupBy.length > 0 ? tokens : [])]);
  const isGroupedByKey = (binding: EntityBinding) => binding.hasUsedKey((expr) => keys.has(expr));
  const dependent = new ExprList(bindings.filter(isGroupedByKey).flatMap((binding) => binding.used));
  const own = new Set(itemsOf(select.from).map((item) => item.source));

  // The shard id of an outer join's far side is an expression, which follows from the key only as a whole.
  const takeDependent = (node: Expr): Expr | undefined => {
    if (node.kind !== 'call' || !dependent.has(node)) return undefined;
    keys.add(node);
    return TRUE;
  };
  const check = (node: Expr): Expr | undefined => {
    if (node.kind === 'aggregate' || keys.has(node)) return node;
    if (dependent.has(node)) keys.add(node);
    else if (node.kind === 'subquery') {
      const rest = rewrite(node.query, { expr: takeDependent });
      for (const arg of [...node.args, ...freeColumns(rest)]) rewrite(arg, { expr: check });
    } else if (node.kind === 'fragment' && !node.perRow) {
      for (const column of freeColumns(node)) if (dependent.has(column)) keys.add(column);
    } else if ((node.kind === 'column' || node.kind === 'shardId') && own.has(node.source)) {
      const name = node.kind === 'column' ? `The column ${node.source.hint}.${node.name}` : 'identityToken()';
      throw new InvalidStatementError(
        `${name} has several values in a group. Add it to groupBy(), or put it inside an aggregate.`,
      );
    } else return undefined;
    return node;
  };
  // A group of equal ids may span shards, so a subquery along a foreign key goes by the id alone.
  const readsOwn = (node: Expr) => [...freeSources(node)].some((source) => own.has(source));
  const isUngrouped = (arg: Expr): boolean =>
    !keys.has(arg) && !dependent.has(arg) && (arg.kind === 'call' ? arg.args.some(isUngrouped) : readsOwn(arg));
  const loosen: Walker = new Walker({
    expr(node) {
      if (keys.has(node) || (node.kind === 'aggregate' && readsOwn(node))) return node;
      if (isCall(node, 'sameShard')) return node.args.some(isUngrouped) ? TRUE : undefined;
      if (
        node.kind !== 'subquery' ||
        !node.comparesShards ||
        node.query.kind !== 'select' ||
        !isUngrouped(node.args[1])
      )
        return undefined;
      const query = { ...node.query, columns: node.query.columns.slice(0, 1) };
      return loosen.children({ ...node, args: node.args.slice(0, 1), query, comparesShards: false });
    },
  });
  const { columns, having, orderBy } = loosen.select({ ...select, from: undefined, where: undefined, groupBy: [] });
  const loosened = { ...select, columns, having, orderBy };
  for (const expr of outputExprs(loosened)) rewrite(expr, { expr: check });
  return { ...loosened, groupBy: keys.exprs };
}

export function checkSelect(select: SelectNode, steps: readonly JoinStep[]): void {
  checkRowLevel([select.where], 'where()');
  checkRowLevel(select.groupBy, 'groupBy()');
  checkRowLevel(
    steps.map((step) => step.on),
    "a join's condition",
  );
  const own = new Set(itemsOf(select.from).map((item) => item.source));
  for (const aggregate of aggregatesOf(select)) {
    checkRowLevel(aggregate.args, 'an aggregate');
    const sources = [...freeSources(aggregate)];
    if (sources.length > 0 && !sources.some((source) => own.has(source))) {
      throw new InvalidStatementError(
        'An aggregate in a subquery reads only columns of the enclosing select. Name its entity in from(), or use an alias.',
      );
    }
  }
  const windows = windowsOf(select);
  const insideWindows = windows.flatMap((node) => [
    ...node.args,
    ...node.partitionBy,
    ...node.orderBy.map((term) => term.expr),
  ]);
  if (findOwn([select.having, ...insideWindows], isWindow).length > 0) {
    throw new InvalidStatementError(
      'A window function cannot stand in having() or inside another. Select it in a subquery, and use that column.',
    );
  }
  if (select.lock && (select.distinct || windows.length > 0 || isGrouped(select))) {
    throw new InvalidStatementError(
      'forUpdate() locks rows, so it cannot go with distinct(), groups, aggregates or window functions.',
    );
  }
  if (
    select.having &&
    select.groupBy.length === 0 &&
    findOwn(outputExprs(select), (node) => isAggregate(node) || node.kind === 'fragment').length === 0
  ) {
    throw new InvalidStatementError('having() needs groupBy() or an aggregate. Use where() to filter rows.');
  }
  if (!select.distinct) return;
  const selected = new ExprList(select.columns.map((output) => output.expr));
  if (!select.orderBy.every((term) => term.expr.kind === 'value' || selected.has(term.expr))) {
    throw new InvalidStatementError(
      'With distinct(), a select can be ordered only by what it selects. Select the sort key too, or use groupBy().',
    );
  }
}
