import { InvalidStatementError, InvalidValueError } from '../errors.js';
import { describeValue } from '../values/accept.js';
import { BOOLEAN, type Row, type SqlType, UNKNOWN } from '../values/types.js';
import { inList, value } from './nodes.js';
import type { Expr, OrderTerm, SubqueryMode, UnresolvedNode } from './tree.js';
import { commonType, comparand, literalBeside, requireComparable, requireCondition } from './typing.js';

declare const traits: unique symbol;

/** What operations an expression's type allows. */
export type Kind = 'number' | 'bigint' | 'decimal' | 'text' | 'boolean' | 'json' | 'other';

/** Anything that stands for one SQL value: `T` in JavaScript, read from the FROM items named `S`. */
export abstract class Typed<T = unknown, K extends Kind = Kind, S extends string = string> {
  declare readonly [traits]: { readonly value: T; readonly kind: K; readonly source: S };
  /** @internal */
  readonly node: Expr;
  /** @internal The field or function, for messages. */
  readonly subject: string;

  /** @internal */
  constructor(node: Expr, subject: string) {
    this.node = node;
    this.subject = subject;
  }
}

/** A select, as `in` and `exists` take it. Its rows are `R`. */
export abstract class Nestable<R = unknown> {
  declare readonly [traits]: { readonly row: R };
  /** @internal */
  abstract get outputTypes(): readonly SqlType[];
}

/** One term of an ORDER BY. */
export class Ordering {
  declare readonly [traits]: 'ordering';
  /** @internal */
  readonly term: OrderTerm;

  /** @internal */
  constructor(term: OrderTerm) {
    this.term = term;
  }
}

/** A select inside an expression, before the statement is resolved. */
export class NestedSelect {
  readonly mode: SubqueryMode;
  readonly select: Nestable;

  constructor(mode: SubqueryMode, select: Nestable) {
    this.mode = mode;
    this.select = select;
  }
}

export function unresolved(target: object, type: SqlType, args: readonly Expr[] = []): UnresolvedNode {
  return { kind: 'unresolved', type, args, target };
}

export function notAValue(subject: string): InvalidStatementError {
  return new InvalidStatementError(`${subject} got a select where a value belongs. Call .scalar() on it.`);
}

/** An expression as it is, or a value in the type that suits the expression beside it. */
export function operand(input: unknown, beside: SqlType, subject: string): Expr {
  if (input instanceof Typed) return input.node;
  if (input instanceof Nestable) throw notAValue(subject);
  return literalBeside(input, beside, subject);
}

export function expression(input: unknown, subject: string): Expr {
  if (input instanceof Typed) return input.node;
  if (input instanceof Nestable) throw notAValue(subject);
  throw new InvalidValueError(
    `${subject} takes a column or an expression, but got ${describeValue(input)}. Wrap a value in literal().`,
  );
}

export function condition(input: unknown, subject: string): Expr {
  if (!(input instanceof Typed || input instanceof Nestable)) {
    const remedy =
      input === undefined || input === null
        ? 'Leave it out, or pass and(), which is always true.'
        : 'Build one from a column, as in Entity.c.name.eq(value), or wrap a constant in literal().';
    throw new InvalidValueError(`${subject} takes a condition, but got ${describeValue(input)}. ${remedy}`);
  }
  return requireCondition(expression(input, subject), subject);
}

export function orderTerm(input: unknown, subject: string): OrderTerm {
  const term =
    input instanceof Ordering ? input.term : { expr: expression(input, subject), descending: false, nullsFirst: true };
  requireComparable(term.expr.type, subject);
  return term;
}

export function inSelect(args: readonly Expr[], select: Nestable, subject: string): Expr {
  const types = select.outputTypes;
  if (types.length !== args.length) {
    throw new InvalidStatementError(
      `${subject} compares ${args.length} column(s) with a select of ${types.length}. Select as many as you compare.`,
    );
  }
  return unresolved(
    new NestedSelect('in', select),
    BOOLEAN,
    args.map((arg, i) => comparand(arg, types[i], subject)),
  );
}

/** IN over rows of plain values, kept as one node however long the list is. */
export function inValues(args: readonly Expr[], rows: readonly Row[], subjects: readonly string[]): Expr {
  const types = args.map(() => UNKNOWN);
  const accepted = rows.map((row) =>
    row.map((item, i) => {
      const literal = literalBeside(item, args[i].type, subjects[i]);
      if (item !== null) types[i] = commonType(types[i], literal.type, subjects[i]);
      return literal.value;
    }),
  );
  if (rows.length === 0) return value(BOOLEAN, false);
  const listTypes = types.map((type, i) => (type === UNKNOWN ? args[i].type : type));
  listTypes.forEach((type, i) => {
    // Values were read one by one, each in its own type; the list holds them in the common one.
    if (type.name === 'decimal' || type.name === 'real' || type.name === 'bigint') {
      for (const row of accepted) if (row[i] !== null) row[i] = convertNumber(row[i], type);
    }
  });
  return inList(
    args.map((arg, i) => comparand(arg, listTypes[i], subjects[i])),
    accepted,
    listTypes,
  );
}

function convertNumber(number: unknown, type: SqlType): unknown {
  if (type.name === 'real') return Number(number);
  if (type.name === 'bigint') return BigInt(number as number);
  const [whole, fraction = ''] = String(number).split('.');
  return type.scale === 0 ? whole : `${whole}.${fraction.padEnd(type.scale, '0')}`;
}

export function listed(items: unknown, subject: string): unknown[] {
  if (typeof items === 'object' && items !== null && Symbol.iterator in items) return [...(items as Iterable<unknown>)];
  throw new InvalidValueError(`${subject}.in() takes a list or a select, but got ${describeValue(items)}.`);
}
