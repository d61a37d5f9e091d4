import { InvalidStatementError, InvalidValueError } from '../errors.js';
import { checkOptions } from '../support.js';
import { decimalType, INTEGER, isExact, REAL, type SqlType, unconstrained } from '../values/types.js';
import { Expression, type Operand } from './expression.js';
import { alternatives } from './functions.js';
import { call, isNull, TRUE } from './nodes.js';
import { expression, type Kind, type Ordering, orderTerm, type Typed } from './operands.js';
import type { AggregateFunction, Expr, WindowFunction, WindowNode } from './tree.js';
import { arithmetic, castTo, requireComparable, requireNumber } from './typing.js';

/** With `orderBy`, an aggregate runs from the start of the partition to the last row that ties with the current one. */
export interface WindowOptions {
  readonly partitionBy?: readonly Typed[];
  readonly orderBy?: readonly (Typed | Ordering)[];
}

/** `distinct` takes each value once. */
export interface AggregateOptions {
  readonly distinct?: boolean;
}

type Window = Pick<WindowNode, 'partitionBy' | 'orderBy'>;
type NumericKind = 'number' | 'bigint' | 'decimal';

function readWindow(options: WindowOptions): Window {
  checkOptions(options, ['partitionBy', 'orderBy'], 'over()', InvalidValueError);
  const { partitionBy = [], orderBy = [] } = options;
  if (!Array.isArray(partitionBy) || !Array.isArray(orderBy))
    throw new InvalidValueError('over() takes partitionBy and orderBy as lists.');
  return {
    partitionBy: partitionBy.map((key) => comparable(key, 'over()')),
    orderBy: orderBy.map((term) => orderTerm(term, 'over()')),
  };
}

function comparable(input: unknown, subject: string): Expr {
  const node = expression(input, subject);
  requireComparable(node.type, subject);
  return node;
}

function windowNode(fn: WindowFunction, type: SqlType, args: readonly Expr[], window: Window, distance = 0): Expr {
  return { kind: 'window', type, fn, args, distance, ...window };
}

function aggregateNode(
  fn: AggregateFunction,
  type: SqlType,
  args: readonly Expr[],
  distinct: boolean,
  window?: Window,
): Expr {
  if (!window) return { kind: 'aggregate', type, fn, args, distinct };
  if (distinct)
    throw new InvalidStatementError(
      'A distinct aggregate cannot take over(). Make the rows distinct in a subquery first.',
    );
  return windowNode(fn, type, args, window);
}

/** An aggregate: a value for each group, or with `over` for each row. */
export class Aggregate<T, K extends Kind> extends Expression<T, K, never> {
  readonly #build: (window?: Window) => Expr;

  /** @internal */
  constructor(subject: string, build: (window?: Window) => Expr) {
    super(build(), subject);
    this.#build = build;
  }

  over(options: WindowOptions = {}): Expression<T, K, never> {
    return new Expression(this.#build(readWindow(options)), this.subject);
  }
}

/** A function that has a value only with `over`. */
export class WindowCall<T, K extends Kind> {
  readonly #subject: string;
  readonly #build: (window: Window) => Expr;

  /** @internal */
  constructor(subject: string, build: (window: Window) => Expr) {
    this.#subject = subject;
    this.#build = build;
  }

  over(options: WindowOptions = {}): Expression<T, K, never> {
    return new Expression(this.#build(readWindow(options)), this.#subject);
  }
}

function isDistinct(options: AggregateOptions, node: Expr | undefined, subject: string): boolean {
  checkOptions(options, ['distinct'], subject, InvalidValueError);
  if (options.distinct && node) requireComparable(node.type, subject);
  return Boolean(options.distinct);
}

/** The number of rows, or of the rows where `value` is not NULL. */
export function count(): Aggregate<number, 'number'>;
export function count(value: Typed, options?: AggregateOptions): Aggregate<number, 'number'>;
export function count(...input: [value?: Typed, options?: AggregateOptions]): Aggregate<number, 'number'> {
  const args = input.length === 0 ? [] : [expression(input[0], 'count()')];
  const distinct = isDistinct(input[1] ?? {}, args[0], 'count()');
  return new Aggregate('count()', (window) => aggregateNode('count', INTEGER, args, distinct, window));
}

/** The number of different values that are not NULL. */
export function countDistinct(value: Typed): Aggregate<number, 'number'> {
  return count(value, { distinct: true });
}

/** A type that holds the exact sum of any number of rows. */
export function roomyType(type: SqlType): SqlType {
  return isExact(type) ? decimalType(type.precision + 20, type.scale) : type;
}

/** The sum in the argument's type, exact for whole numbers and decimals. NULL for no rows. */
export function sum<T, K extends NumericKind>(
  value: Typed<T, K>,
  options: AggregateOptions = {},
): Aggregate<T | null, K> {
  const node = requireNumber(expression(value, 'sum()'), 'sum()');
  const distinct = isDistinct(options, node, 'sum()');
  const type = node.type.name === 'decimal' ? roomyType(node.type) : node.type;
  return new Aggregate('sum()', (window) => aggregateNode('sum', type, [node], distinct, window));
}

/** The mean, as a number. NULL for no rows. */
export function avg(
  value: Typed<unknown, NumericKind>,
  options: AggregateOptions = {},
): Aggregate<number | null, 'number'> {
  const given = requireNumber(expression(value, 'avg()'), 'avg()');
  const node = given.type.name === 'unknown' ? castTo(given, REAL, 'avg()') : given;
  const distinct = isDistinct(options, node, 'avg()');
  // Each engine's own AVG rounds in its own way. A sum and a count give one result, and merge across shards.
  return new Aggregate('avg()', (window) => {
    const total = aggregateNode('sum', roomyType(node.type), [node], distinct, window);
    return arithmetic('div', total, aggregateNode('count', INTEGER, [node], distinct, window), 'avg()');
  });
}

function extreme<T, K extends Kind>(fn: 'min' | 'max', value: Typed<T, K>): Aggregate<T | null, K> {
  const node = comparable(value, `${fn}()`);
  return new Aggregate(`${fn}()`, (window) => aggregateNode(fn, unconstrained(node.type), [node], false, window));
}

/** The least value. NULL for no rows. */
export function min<T, K extends Kind>(value: Typed<T, K>): Aggregate<T | null, K> {
  return extreme('min', value);
}

/** The greatest value. NULL for no rows. */
export function max<T, K extends Kind>(value: Typed<T, K>): Aggregate<T | null, K> {
  return extreme('max', value);
}

function ranking(fn: WindowFunction): WindowCall<number, 'number'> {
  return new WindowCall(`${fn}()`, (window) => windowNode(fn, INTEGER, [], window));
}

/** The row's position in its partition, from 1. */
export const rowNumber = (): WindowCall<number, 'number'> => ranking('rowNumber');

/** The position of the first row that ties with this one. */
export const rank = (): WindowCall<number, 'number'> => ranking('rank');

/** `rank` without gaps. */
export const denseRank = (): WindowCall<number, 'number'> => ranking('denseRank');

function neighbour<T, K extends Kind>(
  fn: 'lag' | 'lead',
  value: Typed<T, K>,
  distance: number,
  fallback: unknown,
): WindowCall<T | null, K> {
  const subject = `${fn}()`;
  expression(value, subject);
  if (!Number.isInteger(distance) || distance < 0 || distance >= 2 ** 31)
    throw new InvalidValueError(`${subject} takes a distance of 0 or more rows.`);
  const { type, exprs } = alternatives([value, fallback], subject);
  return new WindowCall(subject, (window) => {
    const found = windowNode(fn, type, [exprs[0]], window, distance);
    if (fallback === null) return found;
    // MariaDB takes no third argument, so look whether there is such a row at all.
    return call('case', type, [isNull(windowNode(fn, TRUE.type, [TRUE], window, distance)), exprs[1], found]);
  });
}

/** The value `distance` rows earlier in the partition, or `fallback` when there is no such row. */
export function lag<T, K extends Kind>(
  value: Typed<T, K>,
  distance = 1,
  fallback: NoInfer<Operand<T, K>> | null = null,
): WindowCall<T | null, K> {
  return neighbour('lag', value, distance, fallback);
}

/** The value `distance` rows later in the partition, or `fallback` when there is no such row. */
export function lead<T, K extends Kind>(
  value: Typed<T, K>,
  distance = 1,
  fallback: NoInfer<Operand<T, K>> | null = null,
): WindowCall<T | null, K> {
  return neighbour('lead', value, distance, fallback);
}
