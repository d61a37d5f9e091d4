import { isConstant } from '../../lib/sql/compiler/expressions.js';
import { ExprList } from '../../lib/sql/fingerprint.js';
import { conjuncts, numbered, TRUE } from '../../lib/sql/nodes.js';
import type { Expr, OrderTerm, SelectNode, WindowNode } from '../../lib/sql/tree.js';
import { findOwn, isGrouped, outputExprs, windowsOf } from '../../lib/sql/walk.js';
import type { Operator } from '../operators/operator.js';
import { slice } from '../operators/row-wise.js';
import { scan } from '../operators/scan.js';
import { distinct } from '../operators/sets.js';
import { sort } from '../operators/sort.js';
import { windows } from '../operators/window.js';
import { planGroups } from './grouping.js';
import { partsToFetch } from './needs.js';
import { RowPlanner } from './rows.js';
import { opaqueFragments, type Spread, type Spreads } from './spread.js';
import { type Planner, refusal, requireMergeable, Stage, sortKeys } from './stage.js';

const hasWindow = (expr: Expr): boolean => findOwn([expr], (node) => node.kind === 'window').length > 0;
const isFixed = ({ expr }: OrderTerm): boolean =>
  expr.kind === 'parameter' || (expr.kind !== 'shardId' && isConstant(expr));

/** Plans one select whose subqueries that stand alone have been taken out. */
export class SelectPlanner {
  readonly #select: SelectNode;
  readonly #planner: Planner;
  readonly #spreads: Spreads;
  readonly #outputs: readonly Expr[];
  /** The most rows that the result can need from any one place. */
  readonly #needed: number | undefined;

  constructor(select: SelectNode, planner: Planner) {
    this.#select = { ...select, orderBy: select.orderBy.filter((term) => !isFixed(term)) };
    this.#planner = planner;
    this.#spreads = planner.spreadsOf(select);
    this.#outputs = select.columns.map(({ expr }) => expr);
    this.#needed =
      select.limit === undefined ? undefined : Math.min(select.limit + select.offset, Number.MAX_SAFE_INTEGER);
  }

  plan(): Operator {
    const select = this.#select;
    const spreads = this.#spreads;
    if (opaqueFragments(select).length > 0) {
      throw refusal(
        'selects or sorts by a sql fragment, which may aggregate',
        "If it is about its own row, say so with sql`...`.perRow(). Otherwise use the builder's functions, or keep the statement to one shard",
      );
    }
    const rows = spreads.ofRows(select);
    const isWhole = rows !== undefined && rows.kind !== 'partitioned';
    const groups =
      (isWhole || spreads.hasLocalGroups(select)) && spreads.canGroup(select)
        ? spreads.withValues(rows, [
            ...select.groupBy,
            select.having,
            ...findOwn(outputExprs(select), (node) => node.kind === 'aggregate'),
          ])
        : undefined;
    if (groups) return this.#fromLocalGroups(groups, isWhole || spreads.hasLocalWindows(select));

    const rowPlanner = new RowPlanner(this.#planner, spreads, select.lock);
    if (isGrouped(select))
      return this.#finish(planGroups(select, this.#planner, spreads, rowPlanner).filter(select.having), false);
    const wanted = partsToFetch(outputExprs(select), (expr) => !hasWindow(expr)).exprs;
    const order = windowsOf(select).length === 0 ? select.orderBy : [];
    const { stage, isOrdered } = rowPlanner.plan({ from: select.from, where: conjuncts(select.where), wanted, order });
    return this.#finish(stage, isOrdered);
  }

  /** Each shard filters and groups by itself, and does as much of the rest as it can. */
  #fromLocalGroups(spread: Spread, hasLocalWindows: boolean): Operator {
    const select = this.#select;
    const canFetch = (expr: Expr) =>
      (hasLocalWindows || !hasWindow(expr)) && this.#spreads.withValues(spread, [expr]) !== undefined;
    const fetchesAll = outputExprs(select).every(canFetch);
    const sortsOnShards =
      fetchesAll || (hasLocalWindows && !select.distinct && select.orderBy.every(({ expr }) => canFetch(expr)));
    const fetched = partsToFetch([...this.#outputs, ...select.orderBy.map(({ expr }) => expr)], canFetch);
    const orderBy = sortsOnShards ? select.orderBy : [];
    const isMerged = spread?.kind === 'partitioned';
    const keys = isMerged ? sortKeys(orderBy, (expr) => fetched.add(expr)) : [];
    // Without an aggregate of its own, a select of constants would no longer be one group.
    if (fetched.exprs.length === 0) fetched.add(TRUE);
    const query = {
      ...select,
      columns: numbered(fetched.exprs),
      distinct: select.distinct && fetchesAll,
      orderBy,
      limit: sortsOnShards ? this.#needed : undefined,
      offset: 0,
    };
    const stage = new Stage(this.#planner, scan(query, keys), fetched.exprs);
    if (!sortsOnShards) return this.#finish(stage, false);
    if (select.distinct && isMerged && !this.#spreads.places(this.#outputs)) {
      requireMergeable(
        fetched.exprs.map(({ type }) => type),
        'removes duplicates of',
      );
      stage.operator = distinct(stage.operator, keys);
    }
    stage.operator = slice(stage.operator, select.offset, select.limit);
    return stage.project(this.#outputs).operator;
  }

  /** Windows, DISTINCT, order and limit, in the coordinator. */
  #finish(stage: Stage, isOrdered: boolean): Operator {
    const select = this.#select;
    const sortExprs = select.orderBy.map(({ expr }) => expr);
    this.#addWindows(stage);
    stage.project(new ExprList([...this.#outputs, ...sortExprs]).exprs);
    const keys = sortKeys(select.orderBy, stage.indexOf);
    if (select.distinct) {
      requireMergeable(
        this.#outputs.filter((expr) => expr.kind !== 'value').map(({ type }) => type),
        'removes duplicates of',
      );
      stage.operator = distinct(stage.operator, isOrdered ? keys : []);
    }
    if (!isOrdered && keys.length > 0) stage.operator = sort(stage.operator, keys, this.#needed);
    stage.operator = slice(stage.operator, select.offset, select.limit);
    return stage.project(this.#outputs).operator;
  }

  #addWindows(stage: Stage): void {
    const missing = findOwn(
      outputExprs(this.#select),
      (node) => node.kind === 'window' || stage.columns.indexOf(node) !== undefined,
    );
    const nodes = new ExprList(missing.filter((node) => stage.columns.indexOf(node) === undefined))
      .exprs as WindowNode[];
    if (nodes.length === 0) return;
    const inputs = nodes.flatMap(({ args, partitionBy, orderBy }) => [
      ...args,
      ...partitionBy,
      ...orderBy.map(({ expr }) => expr),
    ]);
    const compared = nodes.flatMap(({ fn, args, partitionBy }) =>
      fn === 'sum' || fn === 'min' || fn === 'max' ? [...args, ...partitionBy] : partitionBy,
    );
    requireMergeable(
      compared.map(({ type }) => type),
      'has a window over',
    );
    stage.project(new ExprList([...stage.columns.exprs, ...inputs]).exprs);
    const specs = nodes.map(({ fn, type, args, distance, partitionBy, orderBy }) => ({
      fn,
      type,
      distance,
      input: args.length === 0 ? -1 : stage.indexOf(args[0]),
      partitionBy: partitionBy.map(stage.indexOf),
      orderBy: sortKeys(orderBy, stage.indexOf),
    }));
    stage.operator = windows(stage.operator, specs);
    for (const node of nodes) stage.columns.push(node);
  }
}
