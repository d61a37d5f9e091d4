import { NameSet } from '../../sql/names.js';
import { allOf, selectNode } from '../../sql/nodes.js';
import type { Expr, OrderTerm, Output, SelectNode } from '../../sql/tree.js';
import { getOrCreate } from '../../support.js';
import { DerivedBinding, type EntityBinding, LiftedBinding, type OpenQuery } from './bindings.js';
import { type AnyStep, closeFrom } from './from-clause.js';
import type { OpenSelect } from './open-select.js';

/** What the outermost select offers while its result is laid out, whether it is the user's or one around that. */
export interface Stage {
  readonly steps: AnyStep[];
  orderBy: OrderTerm[];
  where: Expr | undefined;
  limit: number | undefined;
  offset: number;
  add(expr: Expr, key?: string): number;
  close(): SelectNode;
}

/** A select around another, so that joins or filters can come after the inner one's grouping or limit. It keeps the order. */
export class Wrapper implements Stage {
  readonly steps: AnyStep[];
  orderBy: OrderTerm[];
  where: Expr | undefined;
  limit: number | undefined;
  offset = 0;
  readonly #inner: Stage;
  readonly #derived: DerivedBinding;
  readonly #columns: Output[] = [];
  readonly #labels = new NameSet();
  readonly #lifted = new Map<Expr, Expr>();
  readonly #positions = new Map<Expr, number>();

  constructor(inner: OpenSelect | Wrapper) {
    this.#inner = inner;
    this.#derived = new DerivedBinding(undefined, inner, false);
    this.steps = [{ type: 'inner', target: { binding: this.#derived, filter: undefined }, on: undefined }];
    this.orderBy = inner.orderBy.map((term) => ({ ...term, expr: this.lift(term.expr) }));
    if (inner.limit === undefined && inner.offset === 0) inner.orderBy = [];
  }

  /** The outer select's column for an expression of the inner one. */
  readonly lift = (expr: Expr): Expr =>
    getOrCreate(this.#lifted, expr, () => this.#derived.column(this.#inner.add(expr)));

  liftEntity(binding: EntityBinding): EntityBinding {
    return new LiftedBinding(binding, this.lift);
  }

  add(expr: Expr): number {
    return getOrCreate(
      this.#positions,
      expr,
      () => this.#columns.push({ label: this.#labels.claim(expr.kind === 'column' ? expr.name : 'value'), expr }) - 1,
    );
  }

  column(index: number): ReturnType<OpenQuery['column']> {
    const { label, expr } = this.#columns[index];
    return { label, type: expr.type, nullable: expr.kind !== 'column' || expr.nullable };
  }

  extra(): undefined {
    return undefined;
  }

  close(): SelectNode {
    const { from, where } = closeFrom(this.steps);
    const { orderBy, limit, offset } = this;
    return selectNode({ columns: this.#columns, from, where: allOf([this.where, where]), orderBy, limit, offset });
  }
}
