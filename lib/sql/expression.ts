import { InvalidValueError } from '../errors.js';
import { checkOptions } from '../support.js';
import { accept } from '../values/accept.js';
import { BOOLEAN, INTEGER, JSON_TYPE, TEXT, unconstrained } from '../values/types.js';
import { allOf, anyOf, call, isCall, isNull, negate, TRUE, value } from './nodes.js';
import { inSelect, inValues, type Kind, listed, Nestable, Ordering, operand, Typed } from './operands.js';
import { patternAround, userPattern } from './patterns.js';
import type { Comparison, Expr } from './tree.js';
import { type Arithmetic, arithmetic, compare, requireText, requireType, unify } from './typing.js';

type NumericKind = 'number' | 'bigint' | 'decimal';
type NullOf<T> = unknown extends T ? never : Extract<T, null>;

/** The plain values that go with an expression: decimals and bigints take numbers too. */
export type Input<T, K extends Kind> = NonNullable<T> | (K extends 'decimal' | 'bigint' ? number : never);

type PeerKind<K extends Kind> = [K] extends [never] ? Kind : K extends NumericKind ? NumericKind : Exclude<K, 'other'>;
type Peer<T, K extends Kind> = Typed<unknown, PeerKind<K>> | Typed<T | null, K>;

/** What an expression can be compared with: a value, or an expression of a like type. */
export type Operand<T, K extends Kind> = Input<T, K> | Peer<T, K>;

/** A condition, as `where`, `having` and a join's ON take it. */
export type Condition = Typed<unknown, 'boolean'>;

/** The result of a comparison, which is NULL when a side is. */
export type Predicate = Expression<boolean | null, 'boolean', never>;

type Numeric = Typed<unknown, NumericKind>;
type Textual = Typed<unknown, 'text'>;
type NullIn<O> = O extends Typed<infer T> ? NullOf<T> : never;
type SourceIn<O> = O extends Typed<unknown, Kind, infer S> ? S : never;
type KindIn<O> = O extends Typed<unknown, infer K> ? K : never;
type WiderKind<K> = 'decimal' extends K ? 'decimal' : 'bigint' extends K ? 'bigint' : 'number';
type ValueOfKind<K> = K extends 'decimal' ? string : K extends 'bigint' ? bigint : number;
type Computed<K, Null, S extends string> = Expression<ValueOfKind<WiderKind<K>> | Null, WiderKind<K>, S>;
type Combined<O> = Computed<KindIn<O>, NullIn<O>, SourceIn<O>>;

/** Where NULL sorts. Without it, NULL comes first ascending and last descending. */
export interface OrderOptions {
  readonly nulls?: 'first' | 'last';
}

/** `escape` names a character that makes the next `%` or `_` of the pattern stand for itself. There is none by default. */
export interface LikeOptions {
  readonly escape?: string;
}

/** A column or a computed value. Every method gives a new expression. */
export class Expression<T = unknown, K extends Kind = Kind, S extends string = string> extends Typed<T, K, S> {
  /** `eq(null)` means IS NULL. */
  eq(other: Operand<T, K> | null): Predicate {
    return other === null ? this.isNull() : this.#compare('eq', other);
  }

  /** `ne(null)` means IS NOT NULL. */
  ne(other: Operand<T, K> | null): Predicate {
    return other === null ? this.isNotNull() : this.#compare('ne', other);
  }

  /** Greater than. Text is compared by code point. */
  gt(other: Operand<T, K>): Predicate {
    return this.#compare('gt', other);
  }

  /** Greater than or equal to. */
  gte(other: Operand<T, K>): Predicate {
    return this.#compare('gte', other);
  }

  /** Less than. Text is compared by code point. */
  lt(other: Operand<T, K>): Predicate {
    return this.#compare('lt', other);
  }

  /** Less than or equal to. */
  lte(other: Operand<T, K>): Predicate {
    return this.#compare('lte', other);
  }

  /** Both ends count. */
  between(low: Operand<T, K>, high: Operand<T, K>): Predicate {
    return this.#derive(allOf([this.gte(low).node, this.lte(high).node]) ?? TRUE);
  }

  /** Takes a list of any length, or a select of one column. An empty list matches nothing. */
  in(candidates: Iterable<Operand<T, K> | null> | Nestable<Input<T, K> | null>): Predicate {
    if (candidates instanceof Nestable) return this.#derive(inSelect([this.node], candidates, this.subject));
    const items = listed(candidates, this.subject);
    const isExpression = (item: unknown) => item instanceof Typed || item instanceof Nestable;
    const values = items.filter((item) => !isExpression(item)).map((item) => [item]);
    const terms = items.filter(isExpression).map((item) => this.#compare('eq', item).node);
    return this.#derive(anyOf([inValues([this.node], values, [this.subject]), ...terms]));
  }

  /** As in SQL, a NULL among the candidates lets no row pass. */
  notIn(candidates: Iterable<Operand<T, K> | null> | Nestable<Input<T, K> | null>): Predicate {
    return this.#derive(negate(this.in(candidates).node));
  }

  /** IS NULL, which is never NULL itself. */
  isNull(): Expression<boolean, 'boolean', never> {
    return this.#derive(isNull(this.node));
  }

  /** IS NOT NULL, which is never NULL itself. */
  isNotNull(): Expression<boolean, 'boolean', never> {
    return this.#derive(negate(isNull(this.node)));
  }

  /** Case-sensitive. `%` stands for any text and `_` for one character. */
  like(this: Textual, pattern: string | Textual, options?: LikeOptions): Predicate;
  like(pattern: unknown, options: LikeOptions = {}): Predicate {
    return this.#like(this.node, this.#pattern(pattern, options));
  }

  /** `like` on the lower case of both sides. */
  ilike(this: Textual, pattern: string | Textual, options?: LikeOptions): Predicate;
  ilike(pattern: unknown, options: LikeOptions = {}): Predicate {
    const lower = (text: Expr) => call('lower', unconstrained(text.type), [requireText(text, this.subject)]);
    return this.#like(lower(this.node), lower(this.#pattern(pattern, options)));
  }

  /** `%` and `_` in the text stand for themselves. */
  startsWith(this: Textual, text: string | Textual): Predicate;
  startsWith(text: unknown): Predicate {
    return this.#like(this.node, patternAround('', this.#text(text), '%'));
  }

  /** `%` and `_` in the text stand for themselves. */
  endsWith(this: Textual, text: string | Textual): Predicate;
  endsWith(text: unknown): Predicate {
    return this.#like(this.node, patternAround('%', this.#text(text), ''));
  }

  /** `%` and `_` in the text stand for themselves. */
  contains(this: Textual, text: string | Textual): Predicate;
  contains(text: unknown): Predicate {
    return this.#like(this.node, patternAround('%', this.#text(text), '%'));
  }

  /** The sum. With decimals it is exact. */
  plus<E extends Numeric, O extends Input<T, K> | Numeric>(this: E, other: O): Combined<E | O>;
  plus(other: unknown): unknown {
    return this.#compute('plus', other);
  }

  /** The difference. With decimals it is exact. */
  minus<E extends Numeric, O extends Input<T, K> | Numeric>(this: E, other: O): Combined<E | O>;
  minus(other: unknown): unknown {
    return this.#compute('minus', other);
  }

  /** The product. With decimals it is exact, and has the digits after the point of both. */
  times<E extends Numeric, O extends Input<T, K> | Numeric>(this: E, other: O): Combined<E | O>;
  times(other: unknown): unknown {
    return this.#compute('times', other);
  }

  /** Real division. A zero divisor gives NULL. */
  div(this: Numeric, other: Input<T, K> | Numeric): Expression<number | null, 'number', never>;
  div(other: unknown): unknown {
    return this.#compute('div', other);
  }

  /** Division truncated toward zero. A zero divisor gives NULL. */
  intDiv<E extends Numeric, O extends Input<T, K> | Numeric>(
    this: E,
    other: O,
  ): Computed<'decimal' extends KindIn<E | O> ? 'number' : KindIn<E | O>, null, never>;
  intDiv(other: unknown): unknown {
    return this.#compute('intDiv', other);
  }

  /** The remainder, with the sign of the dividend. A zero divisor gives NULL. */
  mod<E extends Numeric, O extends Input<T, K> | Numeric>(this: E, other: O): Computed<KindIn<E | O>, null, never>;
  mod(other: unknown): unknown {
    return this.#compute('mod', other);
  }

  /** NULL when any part is. */
  concat<E extends Textual, O extends readonly (string | Textual)[]>(
    this: E,
    ...parts: O
  ): Expression<string | NullIn<E | O[number]>, 'text', SourceIn<E | O[number]>>;
  concat(...parts: unknown[]): unknown {
    const first = requireText(this.node, this.subject);
    const { type, exprs } = unify([first, ...parts.map((part) => this.#text(part))], this.subject);
    return this.#derive(call('concat', type, exprs));
  }

  /** The JSON at a path of keys and array positions, or NULL. `cast` turns it into text, a number or a boolean. */
  at<V = unknown>(
    this: Typed<unknown, 'json'>,
    ...path: readonly [string | number, ...(string | number)[]]
  ): Expression<V | null, 'json', never>;
  at(...path: readonly unknown[]): unknown {
    const json = requireType(this.node, (type) => type.name === 'json', 'JSON', this.subject);
    const steps = path.map((step) => {
      if (typeof step === 'string') return value(TEXT, accept(TEXT, step, this.subject));
      if (Number.isInteger(step) && (step as number) >= 0 && (step as number) < 2 ** 31) return value(INTEGER, step);
      throw new InvalidValueError(`${this.subject}.at() takes keys, and array positions from 0.`);
    });
    return this.#derive(call('jsonAt', JSON_TYPE, [...(isCall(json, 'jsonAt') ? json.args : [json]), ...steps]));
  }

  /** Ascending order, by default with NULL first. */
  asc(options?: OrderOptions): Ordering {
    return this.#order(false, options);
  }

  /** Descending order, by default with NULL last. */
  desc(options?: OrderOptions): Ordering {
    return this.#order(true, options);
  }

  #derive<U, L extends Kind, R extends string>(node: Expr): Expression<U, L, R> {
    return new Expression(node, this.subject);
  }

  #compare(op: Comparison, other: unknown): Predicate {
    const { type } = this.node;
    // Any text may bound a range of an enumeration; only equality needs a member.
    const beside = op === 'eq' || op === 'ne' ? type : unconstrained(type);
    return this.#derive(compare(op, this.node, operand(other, beside, this.subject), this.subject));
  }

  #compute(op: Arithmetic, other: unknown): Expression {
    return this.#derive(arithmetic(op, this.node, operand(other, this.node.type, this.subject), this.subject));
  }

  #text(input: unknown): Expr {
    const { type } = this.node;
    return requireText(operand(input, type.name === 'text' ? unconstrained(type) : TEXT, this.subject), this.subject);
  }

  #pattern(pattern: unknown, options: LikeOptions): Expr {
    checkOptions(options, ['escape'], 'like()', InvalidValueError);
    return userPattern(this.#text(pattern), options.escape, this.subject);
  }

  #like(text: Expr, pattern: Expr): Predicate {
    return this.#derive(call('like', BOOLEAN, [requireText(text, this.subject), pattern]));
  }

  #order(descending: boolean, options: OrderOptions = {}): Ordering {
    checkOptions(options, ['nulls'], 'asc() or desc()', InvalidValueError);
    const { nulls = descending ? 'last' : 'first' } = options;
    if (nulls !== 'first' && nulls !== 'last')
      throw new InvalidValueError(`The order of ${this.subject} takes nulls: 'first' or 'last'.`);
    return new Ordering({ expr: this.node, descending, nullsFirst: nulls === 'first' });
  }
}
