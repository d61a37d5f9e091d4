import { InvalidStatementError, InvalidValueError } from '../errors.js';
import type { EntitySource, SourceOf } from '../mapping/entity-types.js';
import { EntityRef, entityRefOf, RelationshipAttribute } from '../mapping/refs.js';
import { type Condition, Expression } from '../sql/expression.js';
import { Fragment } from '../sql/fragment.js';
import { allOf } from '../sql/nodes.js';
import {
  condition,
  expression,
  type Kind,
  Nestable,
  NestedSelect,
  type Ordering,
  orderTerm,
  type Typed,
  unresolved,
} from '../sql/operands.js';
import type { Expr } from '../sql/tree.js';
import { commonType, isSameType, requireComparable } from '../sql/typing.js';
import { describeValue } from '../values/accept.js';
import { decimalType, MAX_PRECISION, type SqlType, unconstrained } from '../values/types.js';
import { readOptions, type StatementOption } from './options.js';
import { type ColumnsOf, flatten, type RowOf, readSelection, type Selection } from './selection.js';
import { type JoinSpec, type SelectSpec, selectSpec } from './spec.js';
import {
  type AnySubquery,
  type DerivedOutput,
  DerivedRef,
  describeOutput,
  readFromRef,
  type Subquery,
} from './subquery.js';
import { Write } from './writes.js';

type Joinable = EntitySource | AnySubquery | RelationshipAttribute;
type JoinOn = Condition | RelationshipAttribute;
type NameOf<T> =
  T extends RelationshipAttribute<infer Target> ? SourceOf<Target> : T extends EntitySource ? SourceOf<T> : 'subquery';
type LoneItem<Sel> = Sel extends Typed ? Sel : Sel[keyof Sel];
type ScalarOf<Item> = Item extends Typed<infer T, infer K> ? Expression<T | null, K, never> : never;

/** Any select. */
export interface AnySelect<R = unknown> extends Nestable<R> {
  readonly kind: 'select';
}

function count(value: unknown, subject: string): number {
  if (Number.isSafeInteger(value) && (value as number) >= 0) return value as number;
  throw new InvalidValueError(
    `${subject} takes a whole number that is not negative, but got ${typeof value === 'number' && value < 0 ? 'a negative one' : describeValue(value)}.`,
  );
}

export function specOfSelect(input: unknown, subject: string): SelectSpec {
  if (!(input instanceof Select))
    throw new InvalidStatementError(`${subject} takes a select, but got ${describeValue(input)}.`);
  if (input.spec.write)
    throw new InvalidStatementError(`${subject} cannot take a select that reads from a write. Run that on its own.`);
  return input.spec;
}

export function outputsOfSpec(spec: SelectSpec): DerivedOutput[] {
  return flatten(spec.selection).map((labelled) => describeOutput(labelled, spec.adapter));
}

/** A query. It is immutable and belongs to no session: every method gives a new one. */
export class Select<Sel = unknown, Optional = never> extends Nestable<RowOf<Sel, Optional>> {
  readonly kind = 'select';
  /** @internal */
  readonly spec: SelectSpec;

  /** @internal */
  constructor(spec: SelectSpec) {
    super();
    this.spec = spec;
  }

  /** @internal */
  get outputTypes(): readonly SqlType[] {
    return flatten(this.spec.selection).map(({ node }) => node.type);
  }

  /** The select's own columns by their labels, for use in its `where`, `having` or `orderBy`. */
  get selected(): ColumnsOf<Sel, Optional, never> {
    return Object.fromEntries(
      flatten(this.spec.selection).map(({ key, node }) => [key, new Expression(node, key)]),
    ) as never;
  }

  #with<Next = Optional>(change: Partial<SelectSpec>): Select<Sel, Next> {
    if (this.spec.write && !change.options)
      throw new InvalidStatementError(
        'A select that reads from a write takes no clauses of its own. Put them on the write.',
      );
    return new Select({ ...this.spec, ...change });
  }

  /** Names the left side. Without it, FROM is inferred from the columns that are used. */
  from(...sources: readonly (EntitySource | AnySubquery)[]): Select<Sel, Optional> {
    return this.#with({ from: [...this.spec.from, ...sources.map((source) => readFromRef(source, 'from()'))] });
  }

  /** Joins along a relationship, along the one foreign key that leads to the target, or on a condition. */
  join(target: Joinable, on?: JoinOn): Select<Sel, Optional>;
  join(...args: readonly unknown[]): Select<Sel, Optional> {
    return this.#join('inner', 'join()', args);
  }

  /** Keeps the rows that have no match, with NULL for the target. */
  leftJoin<T extends Joinable>(target: T, on?: JoinOn): Select<Sel, Optional | NameOf<T>>;
  leftJoin(...args: readonly unknown[]): unknown {
    return this.#join('left', 'leftJoin()', args);
  }

  /** Keeps the rows of either side that have no match. */
  fullJoin(target: Joinable, on?: JoinOn): Select<Sel, string>;
  fullJoin(...args: readonly unknown[]): unknown {
    return this.#join('full', 'fullJoin()', args);
  }

  /** Pairs every row with every row of the target. */
  crossJoin(target: EntitySource | AnySubquery): Select<Sel, Optional> {
    return this.#with({
      joins: [
        ...this.spec.joins,
        { type: 'cross', target: readFromRef(target, 'crossJoin()'), path: undefined, on: undefined },
      ],
    });
  }

  #join(type: JoinSpec['type'], subject: string, args: readonly unknown[]): Select<Sel, Optional> {
    const [first, second] = args;
    const path = args.find((arg) => arg instanceof RelationshipAttribute);
    const target = first === path && path ? undefined : readFromRef(first, subject);
    const on = args.length > 1 && !(path && second === path) ? condition(second, subject) : undefined;
    return this.#with({ joins: [...this.spec.joins, { type, target, path, on }] });
  }

  /** All conditions must hold, those of earlier calls too. */
  where(...conditions: readonly Condition[]): Select<Sel, Optional> {
    return this.#with({ where: allOf([this.spec.where, ...conditions.map((term) => condition(term, 'where()'))]) });
  }

  /** Grouping by an entity, or by its primary key, allows all of its columns. */
  groupBy(...keys: readonly (Typed | EntitySource)[]): Select<Sel, Optional> {
    const added = keys.map((key) => entityRefOf(key) ?? expression(key, 'groupBy()'));
    for (const key of added) if (!(key instanceof EntityRef)) requireComparable(key.type, 'groupBy()');
    return this.#with({ groupBy: [...this.spec.groupBy, ...added] });
  }

  /** Keeps the groups for which all conditions hold, those of earlier calls too. */
  having(...conditions: readonly Condition[]): Select<Sel, Optional> {
    return this.#with({ having: allOf([this.spec.having, ...conditions.map((term) => condition(term, 'having()'))]) });
  }

  /** Gives equal rows once. The select can then be ordered only by what it selects. */
  distinct(): Select<Sel, Optional> {
    for (const item of this.spec.selection.items)
      if (!(item instanceof EntityRef)) requireComparable(item.type, 'distinct()');
    return this.#with({ distinct: true });
  }

  /** Adds to the order of earlier calls. */
  orderBy(...terms: readonly (Typed | Ordering)[]): Select<Sel, Optional> {
    return this.#with({ orderBy: [...this.spec.orderBy, ...terms.map((term) => orderTerm(term, 'orderBy()'))] });
  }

  /** Gives at most so many rows, from all shards together. */
  limit(rows: number): Select<Sel, Optional> {
    return this.#with({ limit: count(rows, 'limit()') });
  }

  /** Skips so many rows. Each shard must send them all, so `session.page` is cheaper for deep pages. */
  offset(rows: number): Select<Sel, Optional> {
    return this.#with({ offset: count(rows, 'offset()') });
  }

  /** Locks the rows until the transaction ends, and refreshes the objects that it meets. */
  forUpdate(): Select<Sel, Optional> {
    return this.#with({ lock: true });
  }

  /** Adds options, such as `selectinLoad`, `onShard` or `withLoaderCriteria`. */
  options(...options: readonly StatementOption[]): Select<Sel, Optional> {
    return this.#with({ options: [...this.spec.options, ...readOptions(options)] });
  }

  /** Makes it a FROM item. */
  subquery(): Subquery<Sel, Optional> {
    return new DerivedRef(specOfSelect(this, 'subquery()'), outputsOfSpec(this.spec)).publish();
  }

  /** Makes it a FROM item that is written in a WITH clause. */
  cte(): Subquery<Sel, Optional> {
    return new DerivedRef(specOfSelect(this, 'cte()'), outputsOfSpec(this.spec), true).publish();
  }

  /** A CTE of these rows, and of all that `step` gives when it is run on the rows found last, until it gives none. */
  recursiveCte(step: (self: Subquery<Sel, Optional>) => AnySelect): Subquery<Sel, Optional> {
    const subject = 'recursiveCte()';
    const base = specOfSelect(this, subject);
    // The step computes from its own results, so a decimal needs room to grow.
    const roomy = (type: SqlType) =>
      type.name === 'decimal' ? decimalType(MAX_PRECISION, type.scale) : unconstrained(type);
    const outputs = outputsOfSpec(base).map((output) => ({ ...output, type: roomy(output.type), isUniform: false }));
    const self = new DerivedRef({ kind: 'self' }, outputs);
    const next = specOfSelect(typeof step === 'function' ? step(self.publish()) : step, subject);
    const given = outputsOfSpec(next);
    const fits = (type: SqlType, i: number) =>
      isSameType(roomy(commonType(outputs[i].type, type, subject)), outputs[i].type);
    if (given.length !== outputs.length || !given.every(({ type }, i) => fits(type, i))) {
      throw new InvalidStatementError(
        `The step of ${subject} must select as many columns as the first select, in types that fit the first's. Use cast() there.`,
      );
    }
    return new DerivedRef({ kind: 'recursive', base, step: next, self }, outputs, true).publish();
  }

  /** Makes a select of one column a value: NULL for no row, and an error for several. */
  scalar(): ScalarOf<LoneItem<Sel>>;
  scalar(): Expression<unknown, Kind> {
    const types = this.outputTypes;
    if (types.length !== 1)
      throw new InvalidStatementError(`scalar() needs a select of one column, but this one has ${types.length}.`);
    return new Expression(unresolved(new NestedSelect('scalar', this), types[0]), 'scalar()');
  }

  /** Wraps the query. From then on, the columns that it selects mean the subquery's. */
  fromSelf(): Select<Sel, Optional>;
  fromSelf<Next extends Selection>(selection: Next): Select<Next, Optional>;
  fromSelf(...given: readonly unknown[]): unknown {
    const inner = specOfSelect(this, 'fromSelf()');
    const adapter = new DerivedRef({ ...inner, options: [] }, outputsOfSpec(inner));
    return new Select(
      selectSpec(given.length === 0 ? inner.selection : readSelection(given[0], 'fromSelf()'), adapter, inner.options),
    );
  }

  /** Takes the rows from another statement: a select or union, raw SQL, or a write's RETURNING. */
  fromStatement(statement: AnySelect | Fragment<unknown, Kind> | Write): Select<Sel, Optional> {
    const { selection, options } = this.spec;
    const { kind: _kind, selection: _selection, options: _options, ...clauses } = this.spec;
    if (
      Object.values(clauses).some((clause) => (Array.isArray(clause) ? clause.length > 0 : Boolean(clause))) ||
      this.spec.limit === 0
    ) {
      throw new InvalidStatementError('fromStatement() replaces every clause of the select, so call it first.');
    }
    if (statement instanceof Write)
      return new Select({ ...this.spec, write: { ...statement.spec, returning: selection } });
    if (statement instanceof Fragment)
      return new Select(selectSpec(selection, new DerivedRef({ kind: 'raw', fragment: statement.node }, []), options));
    const inner = specOfSelect(statement, 'fromStatement()');
    const probe = new DerivedRef(inner, outputsOfSpec(inner));
    const broader = selection.items.find(
      (item) => item instanceof EntityRef && probe.originFor(item)?.mapper.isA(item.mapper) === false,
    );
    if (broader instanceof EntityRef)
      throw new InvalidStatementError(
        `fromStatement() needs a statement that selects ${broader.name}, not its base class. Select it there, or use aliased(${broader.name}, statement.subquery()).`,
      );
    const items = selection.items.map((item): EntityRef | Expr =>
      item instanceof EntityRef && !inner.adapter ? (probe.originFor(item) ?? item) : item,
    );
    return new Select({ ...inner, selection: { ...selection, items }, options: [...inner.options, ...options] });
  }
}

/** A query for objects of an entity, for the values of one expression, or for records of these. */
export function select<Sel extends Selection>(selection: Sel): Select<Sel> {
  return new Select(selectSpec(readSelection(selection, 'select()')));
}
