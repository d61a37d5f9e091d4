import { InvalidStatementError } from '../../errors.js';
import { EntityRef, fieldRefOf } from '../../mapping/refs.js';
import { NameSet } from '../../sql/names.js';
import { allOf, mayBeNull, numbered, selectNode, shardId } from '../../sql/nodes.js';
import type { Expr, OrderTerm, Output, SelectNode } from '../../sql/tree.js';
import { isGrouped, tooDeep } from '../../sql/walk.js';
import { CriteriaOption, ShardOption } from '../options.js';
import { flatten, sqlLabel } from '../selection.js';
import type { SelectSpec } from '../spec.js';
import { outputRefOf } from '../subquery.js';
import {
  DerivedBinding,
  type EntityBinding,
  type Extra,
  type OpenColumn,
  type OpenQuery,
  TableBinding,
} from './bindings.js';
import { checkLinked, checkSelect, completeGroups } from './checks.js';
import { closeFrom, type JoinStep } from './from-clause.js';
import { type FromEntry, planFrom } from './from-planning.js';
import { clausesOf, inferOn, namesIn } from './inference.js';
import { criteriaFilter, isOfClass, type Occurrence, occurrenceOf, register } from './occurrence.js';
import { tellingRowsApart } from './paging.js';
import { relationshipStep, throughOccurrence } from './related.js';
import { type Context, Resolver } from './resolver.js';
import { Scope } from './scope.js';

/** How deep selects may nest. MariaDB stops at 63, and resolving adds some of its own. */
const MAX_SELECT_DEPTH = 24;

function contextFor(spec: SelectSpec, outer: Context): Context {
  if (outer.depth >= MAX_SELECT_DEPTH) throw tooDeep('selects', MAX_SELECT_DEPTH);
  if (outer.depth > 0 && spec.options.some((option) => option instanceof ShardOption)) {
    throw new InvalidStatementError(
      'onShard() holds for a whole statement, so put it on the outermost select. Inside, compare identityToken() with the id.',
    );
  }
  const added = outer.depth > 0 ? spec.options.filter((option) => option instanceof CriteriaOption) : [];
  return {
    ...outer,
    depth: outer.depth + 1,
    criteria: added.length > 0 ? [...outer.criteria, ...added] : outer.criteria,
  };
}

/** A select whose names are resolved, and to which columns and joins can still be added. */
export class OpenSelect implements OpenQuery {
  readonly spec: SelectSpec;
  readonly resolver: Resolver;
  readonly steps: JoinStep[] = [];
  readonly columns: Output[] = [];
  readonly groupBy: Expr[];
  readonly having: Expr | undefined;
  orderBy: OrderTerm[];
  where: Expr | undefined;
  limit: number | undefined;
  offset: number;
  readonly #labels = new NameSet();
  readonly #positions = new Map<Expr, number>();
  readonly #exportedTokens: Expr[] = [];
  #outputs: readonly Expr[] = [];

  constructor(spec: SelectSpec, outerContext: Context, outer: Scope | undefined) {
    this.spec = spec;
    const resolver = new Resolver(contextFor(spec, outerContext), new Scope(outer));
    this.resolver = resolver;
    const loose = this.#declareFrom();
    this.where = allOf([resolver.condition(spec.where), this.where]);
    if (loose.size > 0) checkLinked(this.steps, loose, this.where);
    this.groupBy = spec.groupBy.flatMap((key) =>
      key instanceof EntityRef
        ? key.mapper.primaryKey.map((field) => this.scope.entity(key).field(field))
        : resolver.expr(key),
    );
    this.having = spec.having && resolver.expr(spec.having);
    this.orderBy = spec.orderBy.map((term) => ({ ...term, expr: resolver.expr(term.expr) }));
    this.limit = spec.limit;
    this.offset = spec.offset;
  }

  get scope(): Scope {
    return this.resolver.scope;
  }

  get context(): Context {
    return this.resolver.context;
  }

  /** Gives the steps that WHERE must link to the rest. */
  #declareFrom(): Set<JoinStep> {
    const { spec, scope, context } = this;
    if (spec.adapter) this.#declareAdapter(spec.adapter);
    const entries = planFrom(spec, scope);
    const lastFullJoin = entries.findLastIndex(({ join }) => join?.type === 'full');
    const loose = new Set<JoinStep>();
    // Each join is resolved as it comes, so that its ON sees only what stands to its left.
    entries.forEach((entry, i) => {
      const site = { optional: i <= lastFullJoin || entry.join?.type === 'left', forLoader: context.isLoader };
      const target = occurrenceOf(entry.ref, context, site);
      const through = entry.join?.path && throughOccurrence(entry.join.path.relationship, context, site);
      const step = this.#join(entry, target, through);
      if (!entry.join && this.steps.length > 0) loose.add(step);
      this.steps.push(step);
    });
    const [first] = this.steps;
    if (first) scope.first = () => firstToken(first.target);
    return loose;
  }

  #declareAdapter(adapter: NonNullable<SelectSpec['adapter']>): void {
    const { spec, scope, context } = this;
    const target = occurrenceOf(adapter, context, {
      optional: spec.joins.some((join) => join.type === 'full'),
      outer: scope.parent,
    });
    const binding = target.binding as DerivedBinding;
    scope.adapter = binding;
    register(scope, target);
    this.steps.push({ type: 'inner', target, on: undefined });
    this.#narrowToSubclass();
    // An entity that the statement is said to give, but does not select as such, is found by its columns' names.
    const isForeign = (ref: EntityRef) =>
      !scope.ownEntity(ref) &&
      !scope.ownRelative(ref) &&
      !spec.joins.some((join) => (join.target ?? join.path?.targetRef) === ref);
    const claimed =
      adapter.body.kind === 'raw'
        ? namesIn([...spec.selection.items, ...clausesOf(spec)])
        : adapter.body.kind === 'set'
          ? spec.selection.items
          : [];
    for (const ref of claimed) {
      if (!(ref instanceof EntityRef) || !isForeign(ref)) continue;
      context.hierarchies.require(ref.mapper);
      const view = binding.view(ref, adapter.originFor(ref));
      scope.entities.set(ref, view);
      if (adapter.body.kind === 'raw') this.where = allOf([this.where, criteriaFilter(ref, view, context)]);
    }
  }

  /** A selection that names only a subclass of what the adapter gives means the rows of that class. */
  #narrowToSubclass(): void {
    const named = namesIn(this.spec.selection.items).filter((ref) => ref instanceof EntityRef);
    for (const ref of named) {
      const binding = this.scope.ownRelative(ref);
      if (!binding || binding.mapper.isA(ref.mapper)) continue;
      if (named.some((other) => other.mapper.root === ref.mapper.root && !other.mapper.isA(ref.mapper))) continue;
      this.where = allOf([this.where, isOfClass(binding, ref.mapper, this.context)]);
    }
  }

  #join({ ref, join, showsThrough }: FromEntry, target: Occurrence, through: Occurrence | undefined): JoinStep {
    const { scope, resolver } = this;
    const owner = join?.path && scope.entity(join.path.owner);
    const left = this.steps.map((step) => step.target.ref);
    register(scope, target);
    if (!join || join.type === 'cross') return { type: 'inner', target, on: undefined };
    if (!join.path || !owner)
      return { type: join.type, target, on: resolver.condition(join.on ?? inferOn(left, this.spec.adapter, ref)) };
    const { relationship } = join.path;
    if (!(ref instanceof EntityRef) || !ref.mapper.overlaps(relationship.target)) {
      throw new InvalidStatementError(
        `${relationship.subject} leads to ${relationship.target.name}, so it cannot join ${ref.name}. Use aliased(${relationship.target.name}, subquery).`,
      );
    }
    if (through && showsThrough) register(scope, through);
    const extra = resolver.condition(allOf([join.path.extra, join.on]));
    return relationshipStep(join.type, relationship, { owner, through, target }, extra, this.context);
  }

  /** Selects every column of the selection, as a select does that another reads. */
  selectAll(): this {
    const labelled = flatten(this.spec.selection);
    this.#outputs = labelled.map(({ node }) => node);
    for (const { key, node } of labelled) this.#append(this.resolver.expr(node), key);
    return this;
  }

  #append(expr: Expr, key: string): number {
    this.#positions.set(expr, this.columns.length);
    return this.columns.push({ label: sqlLabel(this.#labels, key), expr }) - 1;
  }

  /** The position of an expression among the columns, where it is added unless it is there. */
  add(expr: Expr, key = expr.kind === 'column' ? expr.name : 'value'): number {
    return this.#positions.get(expr) ?? this.#append(expr, key);
  }

  /** Adds a column even if an equal one is there, as the branches of a set operation need. */
  addApart(expr: Expr): number {
    return this.#append(expr, 'value');
  }

  column(index: number): OpenColumn {
    const { label, expr } = this.columns[index];
    return { label, type: expr.type, nullable: mayBeNull(expr) };
  }

  /** The shard id or subclass's field beside a selected column. */
  beside(position: number, what: Extra): Expr | undefined {
    const node = this.#outputs[position];
    const field = fieldRefOf(node);
    const output = outputRefOf(node);
    let expr: Expr | undefined;
    if (field) {
      const binding = this.scope.entity(field.owner);
      expr = what === 'token' ? binding.token(field.field) : binding.tryField(what);
    } else if (output) expr = this.scope.subquery(output.owner).extra(output.index, what);
    else if (what === 'token') expr = this.scope.first?.();
    if (expr && what === 'token') this.#exportedTokens.push(expr);
    return expr;
  }

  extra(position: number, what: Extra): number | undefined {
    const expr = this.beside(position, what);
    return expr && this.add(expr, what === 'token' ? 'shard' : what.key);
  }

  /** Whether it has groups, given the expressions that it selects. */
  isGroupedWith(selected: readonly Expr[]): boolean {
    return isGrouped(
      selectNode({ columns: numbered(selected), groupBy: this.groupBy, having: this.having, orderBy: this.orderBy }),
    );
  }

  identity(): number[] {
    const selected = this.columns.map((output) => output.expr);
    return tellingRowsApart(this, selected, this.isGroupedWith(selected)).map((expr) => this.add(expr));
  }

  /** Every entity that the select reads itself. */
  get bindings(): EntityBinding[] {
    return this.steps.flatMap(({ target: { binding } }) =>
      binding instanceof TableBinding ? [binding] : binding.views,
    );
  }

  close(): SelectNode {
    const { from, where } = closeFrom(this.steps);
    const { columns, groupBy, having, orderBy, limit, offset } = this;
    const { distinct, lock } = this.spec;
    const select = selectNode({
      columns,
      from,
      where: allOf([this.where, where]),
      groupBy,
      having,
      distinct,
      orderBy,
      limit,
      offset,
      lock,
    });
    checkSelect(select, this.steps);
    return isGrouped(select) ? completeGroups(select, this.bindings, this.#exportedTokens) : select;
  }
}

function firstToken({ binding }: Occurrence): Expr {
  if (!(binding instanceof DerivedBinding)) return binding.token();
  const position = binding.ref?.outputs.findIndex(({ origin }) => origin?.field.spec.primaryKey) ?? -1;
  const token = position < 0 ? undefined : binding.extra(position, 'token');
  if (token || binding.query.named) return token ?? shardId(binding.source);
  throw new InvalidStatementError(
    'identityToken() cannot tell the shard of a row of this subquery. Select identityToken() inside it.',
  );
}
