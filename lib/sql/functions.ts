import { InvalidValueError } from '../errors.js';
import { BOOLEAN, INTEGER, type SqlType, TEXT, UNKNOWN, unconstrained } from '../values/types.js';
import { type Condition, Expression, type Predicate } from './expression.js';
import { allOf, anyOf, call, negate, TRUE } from './nodes.js';
import { condition, expression, type Kind, Nestable, NestedSelect, operand, Typed, unresolved } from './operands.js';
import type { Expr } from './tree.js';
import { heldType, type TypeHolder } from './type-holder.js';
import { castTo, commonType, requireNumber, requireText, unify } from './typing.js';

type Widened<V> = V extends string
  ? string
  : V extends number
    ? number
    : V extends boolean
      ? boolean
      : V extends bigint
        ? bigint
        : V;
type KindOfValue<V> = V extends string
  ? 'text'
  : V extends number
    ? 'number'
    : V extends boolean
      ? 'boolean'
      : V extends bigint
        ? 'bigint'
        : V extends null
          ? never
          : 'other';
type KindOf<O> = [Extract<O, Typed>] extends [never] ? KindOfValue<O> : O extends Typed<unknown, infer K> ? K : never;
/** Among expressions, plain values take the expressions' type. */
type ValueOf<O> = [Extract<O, Typed>] extends [never] ? Widened<O> : O extends Typed<infer T> ? T : Extract<O, null>;
type SourceOf<O> = O extends Typed<unknown, Kind, infer S> ? S : never;
type NullOf<O> = O extends Typed<infer T> ? Extract<T, null> : Extract<O, null>;

/** True when every condition is, and so when there is none. */
export function and(...conditions: readonly Condition[]): Predicate {
  return new Expression(allOf(conditions.map((term) => condition(term, 'and()'))) ?? TRUE, 'and()');
}

/** True when any condition is, and so false when there is none. */
export function or(...conditions: readonly Condition[]): Predicate {
  return new Expression(anyOf(conditions.map((term) => condition(term, 'or()'))), 'or()');
}

/** NOT of NULL is NULL. */
export function not(term: Condition): Predicate {
  return new Expression(negate(condition(term, 'not()')), 'not()');
}

/** True when the select gives a row. */
export function exists(select: Nestable): Expression<boolean, 'boolean', never> {
  if (!(select instanceof Nestable)) throw new InvalidValueError('exists() takes a select.');
  return new Expression(unresolved(new NestedSelect('exists', select), BOOLEAN), 'exists()');
}

/** A bound value as an expression. Its type follows the JavaScript value unless one is given. */
export function literal<V>(value: V): Expression<Widened<V>, KindOfValue<V>, never>;
export function literal<T, K extends Kind>(value: NoInfer<T> | null, type: TypeHolder<T, K>): Expression<T, K, never>;
export function literal(value: unknown, type?: TypeHolder): Expression {
  if (type === undefined) return new Expression(operand(value, UNKNOWN, 'literal()'), 'literal()');
  const target = heldType(type, 'literal()');
  return new Expression(castTo(operand(value, target, 'literal()'), target, 'literal()'), 'literal()');
}

/** Expressions and plain values in one common type. */
export function alternatives(inputs: readonly unknown[], subject: string): { type: SqlType; exprs: Expr[] } {
  const beside = inputs.reduce<SqlType>(
    (type, input) => (input instanceof Typed ? commonType(type, input.node.type, subject) : type),
    UNKNOWN,
  );
  return unify(
    inputs.map((input) => operand(input, beside, subject)),
    subject,
  );
}

/** The first argument that is not NULL. */
export function coalesce<const O extends readonly unknown[], Last>(
  ...options: [...O, Last]
): Expression<NonNullable<ValueOf<O[number] | Last>> | NullOf<Last>, KindOf<O[number] | Last>, SourceOf<Last>>;
export function coalesce(...options: unknown[]): Expression {
  if (options.length === 0) throw new InvalidValueError('coalesce() needs at least one argument.');
  const { type, exprs } = alternatives(options, 'coalesce()');
  return new Expression(exprs.length === 1 ? exprs[0] : call('coalesce', type, exprs), 'coalesce()');
}

/** The result beside the first condition that is true, else `otherwise`, else NULL. */
export function caseWhen<const B extends readonly (readonly [Condition, unknown])[], Else = null>(
  branches: B,
  otherwise?: Else,
): Expression<ValueOf<B[number][1] | Else>, KindOf<B[number][1] | Else>, SourceOf<B[number][1] | Else>>;
export function caseWhen(branches: readonly (readonly unknown[])[], ...rest: unknown[]): Expression {
  if (
    !Array.isArray(branches) ||
    branches.length === 0 ||
    !branches.every((branch) => Array.isArray(branch) && branch.length === 2)
  ) {
    throw new InvalidValueError('caseWhen() takes a list of [condition, result] pairs, with at least one pair.');
  }
  const { type, exprs } = alternatives(
    [...branches.map((branch) => branch[1]), rest.length > 0 ? rest[0] : null],
    'caseWhen()',
  );
  const args = branches.flatMap((branch, i) => [condition(branch[0], 'caseWhen()'), exprs[i]]);
  return new Expression(call('case', type, [...args, exprs[branches.length]]), 'caseWhen()');
}

/**
 * Converts to a column type. Toward a whole number it truncates, and toward a decimal it rounds half away from zero.
 * Text that is not a numeral, and JSON of another kind, give NULL.
 */
export function cast<From, FromKind extends Kind, S extends string, T, K extends Kind>(
  value: Typed<From, FromKind, S>,
  type: TypeHolder<T, K>,
): Expression<T | Extract<From, null> | (FromKind extends 'text' | 'json' ? null : never), K, S>;
export function cast(value: Typed, type: TypeHolder): Expression {
  return new Expression(castTo(expression(value, 'cast()'), heldType(type, 'cast()'), 'cast()'), 'cast()');
}

function changeCase(op: 'lower' | 'upper', input: unknown): Expression {
  const text = requireText(operand(input, TEXT, `${op}()`), `${op}()`);
  return new Expression(call(op, text.type.name === 'text' ? unconstrained(text.type) : TEXT, [text]), `${op}()`);
}

/** Maps each code point to its lower case, in any script. */
export function lower<O extends string | Typed<unknown, 'text'>>(
  text: O,
): Expression<string | NullOf<O>, 'text', SourceOf<O>>;
export function lower(text: unknown): Expression {
  return changeCase('lower', text);
}

/** Maps each code point to its upper case, in any script. One never becomes two, so `ß` stays. */
export function upper<O extends string | Typed<unknown, 'text'>>(
  text: O,
): Expression<string | NullOf<O>, 'text', SourceOf<O>>;
export function upper(text: unknown): Expression {
  return changeCase('upper', text);
}

/** The number of code points. */
export function length<O extends string | Typed<unknown, 'text'>>(
  text: O,
): Expression<number | NullOf<O>, 'number', SourceOf<O>> {
  return new Expression(
    call('length', INTEGER, [requireText(operand(text, TEXT, 'length()'), 'length()')]),
    'length()',
  );
}

/** The absolute value, in the argument's type. */
export function abs<T, K extends 'number' | 'bigint' | 'decimal', S extends string>(
  number: Typed<T, K, S>,
): Expression<T, K, S> {
  const node = requireNumber(expression(number, 'abs()'), 'abs()');
  return new Expression(call('abs', node.type, [node]), 'abs()');
}
