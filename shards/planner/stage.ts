import { UnsupportedQueryError } from '../../lib/errors.js';
import type { SortKey } from '../../lib/evaluate/compare.js';
import { whyIncomparable, whyUnevaluatable } from '../../lib/evaluate/evaluate.js';
import { ExprList } from '../../lib/sql/fingerprint.js';
import { outputsOf } from '../../lib/sql/nodes.js';
import type { Expr, OrderTerm, Query, SubqueryNode } from '../../lib/sql/tree.js';
import { commonType } from '../../lib/sql/typing.js';
import { findOwn, freeColumns, rewrite } from '../../lib/sql/walk.js';
import type { SqlType } from '../../lib/values/types.js';
import type { Operator } from '../operators/operator.js';
import { filter, project } from '../operators/row-wise.js';
import { type Application, apply, type Correlated } from '../operators/subqueries.js';
import type { Places } from './parameters.js';
import type { Spreads } from './spread.js';

/** What every part of the planner works with. */
export interface Planner {
  readonly places: Places;
  plan(query: Query): Operator;
  correlate(subquery: SubqueryNode, outer: readonly Expr[]): Correlated;
  spreadsOf(query: Query): Spreads;
}

export function refusal(
  what: string,
  remedy = 'Keep the statement to one shard, by its shard key or the option shard',
): UnsupportedQueryError {
  return new UnsupportedQueryError(
    `This statement needs rows from several shards, and cannot be answered because it ${what}. ${remedy}.`,
  );
}

export function requireMergeable(types: readonly SqlType[], verb: string): void {
  const why = types.map(whyIncomparable).find((reason) => reason !== undefined);
  if (why) throw refusal(`${verb} ${why}`);
}

export function sortKeys(terms: readonly OrderTerm[], indexOf: (expr: Expr) => number): SortKey[] {
  requireMergeable(
    terms.map(({ expr }) => expr.type),
    'sorts by',
  );
  return terms.map(({ expr, descending, nullsFirst }) => ({
    index: indexOf(expr),
    type: expr.type,
    descending,
    nullsFirst,
  }));
}

/** The columns of the rows at one point of a plan, as the expressions that they are the values of. */
export class Columns {
  readonly exprs: Expr[] = [];
  readonly #known = new ExprList();
  readonly #positions: number[] = [];

  constructor(exprs: readonly Expr[]) {
    for (const expr of exprs) this.push(expr);
  }

  push(expr: Expr): void {
    this.#positions[this.#known.add(expr)] ??= this.exprs.length;
    this.exprs.push(expr);
  }

  indexOf(expr: Expr): number | undefined {
    const known = this.#known.indexOf(expr);
    return known === undefined ? undefined : this.#positions[known];
  }

  /** The expression over these columns, for the evaluator. */
  over(expr: Expr): Expr {
    const result = rewrite(expr, {
      expr: (node) => {
        const index = node.kind === 'value' ? undefined : this.indexOf(node);
        return index === undefined ? undefined : { kind: 'input', type: node.type, index };
      },
      query: (query) => query,
    });
    const why = whyUnevaluatable(result);
    if (why) throw refusal(`needs ${why} computed on rows that no single shard has`);
    return result;
  }

  /** Adds a column for each subquery that the expressions still need, and gives the steps that compute them. */
  applications(exprs: readonly (Expr | undefined)[], planner: Planner): Application[] {
    const missing = findOwn(exprs, (node) => node.kind === 'subquery' || this.indexOf(node) !== undefined).filter(
      (node) => node.kind === 'subquery',
    );
    return missing.flatMap((node) => {
      if (this.indexOf(node) !== undefined) return [];
      const before = this.applications(node.args, planner);
      const outer = new ExprList(freeColumns(node.query)).exprs;
      const types = node.args.map((arg, i) => commonType(arg.type, outputsOf(node.query)[i].type, 'in()'));
      requireMergeable(types, 'compares');
      const application = {
        mode: node.mode,
        types,
        outer: outer.map((expr) => this.over(expr)),
        args: node.args.map((arg) => this.over(arg)),
        subquery: planner.correlate(node, outer),
      };
      this.push(node);
      return [...before, application];
    });
  }
}

/** An operator with the columns that it gives. Each method adds a step that the coordinator runs. */
export class Stage {
  operator: Operator;
  columns: Columns;
  readonly #planner: Planner;

  constructor(planner: Planner, operator: Operator, exprs: readonly Expr[]) {
    this.#planner = planner;
    this.operator = operator;
    this.columns = new Columns(exprs);
  }

  #prepare(exprs: readonly Expr[]): Expr[] {
    this.operator = apply(this.operator, this.columns.applications(exprs, this.#planner));
    return exprs.map((expr) => this.columns.over(expr));
  }

  filter(condition: Expr | undefined): this {
    if (!condition) return this;
    const [test] = this.#prepare([condition]);
    this.operator = filter(this.operator, test);
    return this;
  }

  /** Leaves exactly these columns, in this order. */
  project(exprs: readonly Expr[]): this {
    const computed = this.#prepare(exprs);
    this.operator = project(this.operator, computed, this.columns.exprs.length);
    this.columns = new Columns(exprs);
    return this;
  }

  indexOf = (expr: Expr): number => this.columns.indexOf(expr) as number;
}
